"""A receiver's input, checked and brought to one batch dimension."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.checks import as_complex, as_variance, broadcast, readable, shape
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_BLOCK_SIZE, MAX_BRANCHES, MAX_LONG_TAPS
from torchdfe.link.channel import as_taps
from torchdfe.link.response import BlockTaps, ChannelResponse, Taps, general
from torchdfe.ops import layout
from torchdfe.torch_private import tree_map_only

# Es/N0 counts as 100 dB at most, so that Σ can be inverted at zero noise.
MIN_RELATIVE_NOISE = 1e-10
# In the factoring of branches: a prior too wide to change a digit, and the symbols past the end.
_RIDGE, _SETTLING, _SETTLING_FIXED = 1e-13, 32, 512


class Blocks(NamedTuple):
    """B received blocks, all in the precision of the samples.

    They are plain, or they have R branches whose taps may change.
    """

    samples: Tensor  #: [B, K+L-1]; or [B, R, K+L-1]
    taps: Tensor  #: [B, L]; or [B, R, 1 or K+L-1, L]
    noise_var: Tensor  #: σ², positive, [B]
    energy: Tensor  #: ‖h‖²: the sum over the branches, and the mean over time, [B]
    batch_shape: torch.Size  #: the caller's leading dimensions
    rotation: Tensor | None = None  #: as in `ChannelResponse`, [B, K+L-1, L]
    prefix: tuple[int, int] | None = None  #: likewise
    estimated: bool = False

    @property
    def size(self) -> int:
        """K."""
        return self.samples.shape[-1] - self.length + 1

    @property
    def length(self) -> int:
        """L."""
        return self.taps.shape[-1]

    @property
    def is_plain(self) -> bool:
        return self.samples.dim() == 2

    @property
    def given_taps(self) -> Taps:
        """The taps as a user would pass them."""
        return self.taps if self.is_plain else ChannelResponse(self.taps, *self[5:])

    @property
    def arguments(self) -> tuple[Tensor, Taps, Tensor]:
        return self.samples, self.given_taps, self.noise_var

    def general(self) -> tuple[Tensor, Tensor]:
        """Return the samples [B, R, K+L-1] and the taps [B, R, 1 or K+L-1, L]."""
        return self.samples[:, None] if self.is_plain else self.samples, general(self.given_taps)

    def one_branch(self) -> tuple[Tensor, Tensor]:
        """Return samples [B, K+L-1] and taps [B, 1 or K+L-1, L] that lose nothing of the branches.

        They have the same noise variance. Several branches are factored into one, as in the list
        DFE but with no priors.
        """
        samples, taps = self.general()
        if samples.shape[1] == 1:
            return samples[:, 0], taps[:, 0]
        # The factor settles some way from the end, so the block goes on with known zeros.
        count, later = samples.shape[2], self.length - 1 + _SETTLING
        if taps.shape[2] > 1:
            taps = torch.cat([taps, taps[:, :, -1:].expand(-1, -1, later, -1)], dim=2)
        else:  # fixed branches may share a null, where it settles slowly
            later += _SETTLING_FIXED
        noise_var = self.noise_var[:, None]
        symbols, causal, precision = (
            values[:, :count]
            for values in ops.whiten(
                pad(samples, (0, later)),
                taps,
                noise_var[..., None].expand(-1, samples.shape[1], 1),
                samples.new_zeros(len(samples), self.size + later),
                noise_var / self.energy[:, None] / _RIDGE,
            )
        )
        scale = (precision * noise_var).sqrt()
        return symbols * scale, pad(causal, (1, 0), value=1.0) * scale[..., None]

    def backwards(self) -> "Blocks":
        """Return the blocks as they would be with time reversed."""
        taps = self.taps.flip(1) if self.is_plain else self.taps.flip(2, 3)
        rotation = None if self.rotation is None else self.rotation.flip(1, 2)
        return self._replace(samples=self.samples.flip(-1), taps=taps, rotation=rotation)

    def unflatten(self, values: Any) -> Any:
        """Give each tensor [B, ...] among `values` the caller's leading dimensions."""
        if len(self.batch_shape) == 1:
            return values
        return tree_map_only(Tensor, lambda x: x.reshape((*self.batch_shape, *x.shape[1:])), values)


def as_blocks(samples: Any, taps: Any, noise_var: Any, limit: int = MAX_BLOCK_SIZE) -> Blocks:
    """Check samples [..., K+L-1], taps [L] or [..., L], and a noise variance [] or [...].

    Or samples [..., R, K+L-1] and a `ChannelResponse`. The noise variance may then also be
    [..., R, 1] or [..., R, K+L-1].
    """
    samples = as_complex("samples", samples)
    noise_var = as_variance("noise_var", noise_var, samples)
    if isinstance(taps, BlockTaps):
        samples, taps = samples[..., None, :], taps.response
    _, rotation, prefix, estimated = (
        taps if isinstance(taps, ChannelResponse) else ChannelResponse(taps)
    )
    read = _general if isinstance(taps, ChannelResponse) else _plain
    samples, taps, noise_var, batch = read(samples, taps, noise_var)
    count, length = samples.shape[-1], taps.shape[-1]
    if count < length:
        raise InputError(
            f"samples has {count} values a block, but K symbols through {length} taps give "
            f"K + {length - 1} samples"
        )
    if count - length >= limit:
        check_count("the block size of samples", count - length + 1, 1, limit)
    energy = energy_of(taps)
    _check_range(energy)
    if taps.dim() > 2 and taps.shape[2] > 1:  # a block may have faded to nothing
        energy = torch.maximum(energy, MIN_RELATIVE_NOISE * noise_var)
    noise_var = torch.maximum(noise_var, MIN_RELATIVE_NOISE * energy)
    if samples.dim() == 2:
        samples, taps = layout.for_kernels(samples), layout.for_kernels(taps)
    if rotation is not None:
        rotation = as_complex("rotation", rotation, samples)
        rotation = broadcast("rotation", rotation, (*batch, count, length)).reshape(
            -1, count, length
        )
    if prefix is not None and (min(prefix) < 1 or (count - length + 1) % sum(prefix)):
        raise InputError(f"blocks with the prefix and size {prefix} do not fill the samples")
    return Blocks(samples, taps, noise_var, energy, batch, rotation, prefix, estimated)


def energy_of(taps: Tensor) -> Tensor:
    parts = torch.view_as_real(taps).flatten(1)
    if taps.dim() == 2:
        return parts.square().sum(1)
    return torch.linalg.vector_norm(parts, dim=1).square() / taps.shape[2]


_Flat = tuple[Tensor, Tensor, Tensor, torch.Size]


def _plain(samples: Tensor, taps: Any, noise_var: Tensor) -> _Flat:
    taps, batch = as_taps(taps, samples), samples.shape[:-1]
    count, length = math.prod(batch), taps.shape[-1]
    taps = broadcast("taps", taps, (*batch, length)).reshape(count, length)
    noise_var = broadcast("noise_var", noise_var, batch).reshape(count)
    taps = taps if layout.is_blocks_last(taps) else taps.contiguous()
    return samples.reshape(count, samples.shape[-1]), taps.resolve_conj(), noise_var, batch


def _general(samples: Tensor, response: ChannelResponse, noise_var: Tensor) -> _Flat:
    taps = as_complex("taps", response.taps, samples)
    fits = samples.dim() >= 2 and taps.dim() >= 3 and taps.shape[-3] == samples.shape[-2]
    if not (fits and taps.shape[-2] in (1, samples.shape[-1])):
        raise InputError(
            f"a ChannelResponse needs samples [..., R, n] and taps [..., R, 1 or n, L], got "
            f"{shape(samples)} and {shape(taps)}"
        )
    check_count("the number of taps", taps.shape[-1], 1, MAX_LONG_TAPS)
    check_count("the number of branches", taps.shape[-3], 1, MAX_BRANCHES)
    batch, own = samples.shape[:-2], taps.shape[-3:]
    taps = broadcast("taps", taps, (*batch, *own)).reshape(-1, *own).resolve_conj().contiguous()
    samples = samples.reshape(-1, *samples.shape[-2:])
    if noise_var.dim() != len(batch) + 2:
        noise_var = broadcast("noise_var", noise_var, batch).reshape(-1)
    else:
        # Each sample is weighed, so that the noise is the same throughout a block.
        each = (own[0], 1 if noise_var.shape[-1] == 1 else samples.shape[2])
        varying = broadcast("noise_var", noise_var, (*batch, *each)).reshape(-1, *each)
        varying = torch.maximum(varying, MIN_RELATIVE_NOISE * energy_of(taps)[:, None, None])
        noise_var = varying.reciprocal().mean((1, 2)).reciprocal()
        weights = (noise_var[:, None, None] / varying).sqrt()
        samples, taps = samples * weights, taps * weights[..., None]
    if taps.shape[1:3] == (1, 1):
        samples, taps = samples[:, 0], taps[:, 0, 0]
    return samples, taps, noise_var, batch


def _check_range(energy: Tensor) -> None:
    low = torch.finfo(energy.dtype).tiny / MIN_RELATIVE_NOISE
    if readable(energy) and not all(low < x.item() < 1 / low for x in energy.detach().aminmax()):
        raise InputError(
            f"taps have an energy outside {low:.0e} to {1 / low:.0e}, the range of "
            f"{energy.dtype}; scale taps, samples and noise together"
        )
