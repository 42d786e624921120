"""Blocks as circular convolutions, which the FFT turns into products."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.equalizers.blocks import Blocks
from torchdfe.errors import InputError
from torchdfe.ops import layout

CHANGING_TAPS = (
    "fd-ep needs taps and noise that are constant within a block, so it takes no Doppler and no "
    "rotation; use iv-dfe-ep or list-dfe"
)
_LEAST_VARIANCE = 1e-9
_ANY_LENGTH = 64  # FFTs up to this length are quick whatever its factors


class CircularBlocks:
    """A row is the K samples that follow a cyclic prefix of at least L-1 symbols.

    Without such a prefix, it is all samples of a block, whose symbols are followed by zeros. With
    an `axis`, the symbols are real along it, and ve is twice the variance of their error.
    """

    def __init__(self, blocks: Blocks, axis: complex | None) -> None:
        samples, taps = map(layout.contiguous, blocks.general())  # the FFT works along rows
        noise_var = blocks.noise_var
        if taps.shape[2] > 1:
            if not blocks.estimated or blocks.rotation is not None:
                raise InputError(CHANGING_TAPS)
            mean = taps.mean(2, keepdim=True)  # what the estimate wanders counts as noise
            taps, noise_var = mean, noise_var + squared(taps - mean).sum(3).mean((1, 2))
        self.axis, self.observations, taps = axis, 1 if axis is None else 2, taps[:, :, 0]
        self.prefix, self.size, self.count, length = 0, blocks.size, 1, samples.shape[2]
        if blocks.prefix is not None and blocks.length <= blocks.prefix[0] + 1:
            self.prefix, self.size = blocks.prefix
            self.count, length = blocks.size // sum(blocks.prefix), self.size
            samples = self.pick(samples[..., : blocks.size].mT).mT
            if blocks.length > length:  # taps past the end wrap around
                taps = pad(taps, (0, -blocks.length % length)).unflatten(2, (-1, length)).sum(2)
        elif length > _ANY_LENGTH:
            length = _fast_length(length)
        noise_var = self._each(noise_var)
        self.relative_noise = noise_var / self._each(blocks.energy)
        unit = (noise_var / self.observations).rsqrt()[:, None, None]
        response = _fft(self._each(taps) * unit, length)
        self.matched = _over_branches(response.conj() * _fft(samples * unit, length))  #: H*·Y/σ²
        self.power = _over_branches(squared(response))  #: |H|²/σ²
        if axis is not None:  # real symbols show at both f and -f
            self.power = (self.power + self.power.flip(1).roll(1, 1)) / 2

    def equalize(self, means: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return xe [rows, K], and the others of `ops.spectral_filter`, for the means m and v."""
        length = self.power.shape[1]
        spectrum, ve, frequencies = ops.spectral_filter(
            _fft(means, length), self.matched, self.power, variance
        )
        symbols = _fft(spectrum, length, torch.fft.ifft)[:, : self.size]
        if self.axis is not None:
            return (symbols / self.axis).real * self.axis, 2 * ve, frequencies
        return symbols.contiguous(), ve, frequencies

    def measured(
        self, moves: Tensor, variance: Tensor, ve: Tensor, frequencies: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return v and ve, raised where the `moves` xe - m show that m is worse than v claims.

        Their power is v + ve if v is right. A further error in m adds to it once directly, and
        `leak` times through xe.
        """
        along, excess = ve / self.observations, (self.power.shape[1] / frequencies - 1).clamp(min=0)
        leak = excess * (along / variance.clamp(min=_LEAST_VARIANCE)).square()
        power = torch.linalg.vector_norm(torch.view_as_real(moves), dim=(1, 2)).square() / self.size
        error = (power - variance - along).clamp(min=0) / (1 + leak)
        return variance + error, ve + self.observations * leak * error

    def pick(self, values: Tensor) -> Tensor:
        """Turn values for each symbol of the blocks, [B, n, ...], into [rows, K, ...]."""
        return (
            layout.contiguous(values)
            .unflatten(1, (self.count, -1))[:, :, self.prefix :]
            .flatten(0, 1)
        )

    def spread(self, values: Tensor) -> Tensor:
        """The reverse, with zeros for the prefixes, whose samples are not used."""
        if self.prefix:
            values = pad(values, (0, 0) * (values.dim() - 2) + (self.prefix, 0))
        return values.unflatten(0, (-1, self.count)).flatten(1, 2)

    def mean(self, values: Tensor) -> Tensor:
        """Return each block's mean of the rows' values."""
        return values.view(-1, self.count).mean(1) if self.count > 1 else values

    def _each(self, values: Tensor) -> Tensor:
        return values[:, None].expand(-1, self.count, *values.shape[1:]).flatten(0, 1)


def _fft(values: Tensor, length: int, transform: Callable[..., Tensor] = torch.fft.fft) -> Tensor:
    """MKL refuses an empty batch."""
    return transform(values, length) if len(values) else pad(values, (0, length - values.shape[-1]))


def _fast_length(least: int) -> int:
    """Return a small odd factor times a power of two, little above `least`."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 7, 9, 15))


def _over_branches(values: Tensor) -> Tensor:
    return values[:, 0] if values.shape[1] == 1 else values.sum(1)
