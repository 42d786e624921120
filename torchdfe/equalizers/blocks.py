"""A receiver's input, checked and brought to one batch dimension."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdfe.checks import as_complex, as_variance, broadcast, readable, shape
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BLOCK_SIZE
from torchdfe.link.channel import as_taps

# Es/N0 counts as 100 dB at most, so that Σ can be inverted at zero noise.
MIN_RELATIVE_NOISE = 1e-10


class Blocks(NamedTuple):
    """B received blocks, all in the precision of the samples."""

    samples: Tensor  #: [B, K+L-1]
    taps: Tensor  #: [B, L]
    noise_var: Tensor  #: σ², positive, [B]
    energy: Tensor  #: ‖h‖², [B]
    batch_shape: torch.Size  #: the caller's leading dimensions

    @property
    def size(self) -> int:
        """K."""
        return self.samples.shape[1] - self.taps.shape[1] + 1

    def backwards(self) -> "Blocks":
        """Return the blocks as they would be with time reversed."""
        return self._replace(samples=self.samples.flip(1), taps=self.taps.flip(1))

    def unflatten(self, tensor: Tensor) -> Tensor:
        """Give [B, ...] the caller's leading dimensions."""
        return tensor.reshape((*self.batch_shape, *tensor.shape[1:]))


def as_blocks(samples: Any, taps: Any, noise_var: Any) -> Blocks:
    """Check samples [..., K+L-1], taps [L] or [..., L], and a noise variance [] or [...]."""
    samples = as_complex("samples", samples)
    taps = as_taps(taps, samples)
    noise_var = as_variance("noise_var", noise_var, samples)
    batch, count, length = samples.shape[:-1], samples.shape[-1], taps.shape[-1]
    if count < length:
        raise InputError(
            f"samples has shape {shape(samples)}, but K symbols through {length} taps give "
            f"K + {length - 1} samples"
        )
    if count - length >= MAX_BLOCK_SIZE:
        check_count("the block size of samples", count - length + 1, 1, MAX_BLOCK_SIZE)
    taps = broadcast("taps", taps, (*batch, length)).reshape(-1, length).resolve_conj().contiguous()
    energy = torch.view_as_real(taps).square().sum((1, 2))
    _check_range(energy)
    noise_var = broadcast("noise_var", noise_var, batch).reshape(-1)
    noise_var = torch.maximum(noise_var, MIN_RELATIVE_NOISE * energy)
    return Blocks(samples.reshape(-1, count), taps, noise_var, energy, batch)


def _check_range(energy: Tensor) -> None:
    low = torch.finfo(energy.dtype).tiny / MIN_RELATIVE_NOISE
    if readable(energy) and not ((energy > low) & (energy < 1 / low)).all():
        raise InputError(
            f"taps have an energy outside {low:.0e} to {1 / low:.0e}, the range of "
            f"{energy.dtype}; scale taps, samples and noise together"
        )
