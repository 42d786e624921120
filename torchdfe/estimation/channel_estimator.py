"""Least-squares estimation of taps and noise from a known preamble."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex, check_length, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_PREAMBLE, MAX_TAPS
from torchdfe.link.response import ChannelResponse
from torchdfe.link.soft_mapper import SoftSymbols


class ChannelEstimate(NamedTuple):
    """Taps and noise, in any of the forms that an equalizer takes."""

    taps: Any  #: [..., L], or a `ChannelResponse`
    noise_var: Tensor  #: σ², [...]; with a `ChannelResponse`, also [..., R, 1 or K+L-1]


class ChannelEstimator(nn.Module):
    """Fits `length` taps to the samples [..., P+L-1] of a preamble that has zeros on both sides.

    Both estimates are unbiased, and differentiable with respect to the samples. As a receiver's
    `estimator` it fits constant taps, once, to all samples that only the frame's pilots reach.

    >>> estimator = ChannelEstimator(torch.tensor([1.0, -1.0, 1.0]), length=2)
    >>> estimator(torch.tensor([2.0, -1.0, 1.0, 1.0])).taps.real.round()
    tensor([2., 1.])
    """

    def __init__(self, preamble: Tensor, length: int) -> None:
        super().__init__()
        symbols = as_complex("preamble", preamble).detach().to(torch.complex128)
        if symbols.dim() != 1 or not symbols.any():
            raise InputError(f"preamble must be a vector that is not zero, got {shape(symbols)}")
        check_count("the preamble's length", len(symbols), 2, MAX_PREAMBLE)
        length = check_count("length", length, 1, MAX_TAPS)
        delayed = _delayed(symbols, length)
        self.delayed, self.inverse = Constant(delayed), Constant(torch.linalg.pinv(delayed))

    def forward(
        self,
        samples: Tensor,
        symbols: SoftSymbols | None = None,
        *,
        iteration: int = 0,
        previous: ChannelEstimate | None = None,
    ) -> ChannelEstimate:
        """Take the preamble's samples; or those of frames, [B, R, K+L-1], with their symbols."""
        if previous is not None:
            return previous
        samples, (length, count) = as_complex("samples", samples), self.delayed.shape
        if symbols is None:
            check_length("samples", samples, count)
            return _fit(samples, *(x.value(samples.dtype) for x in (self.delayed, self.inverse)))
        if (implied := samples.shape[-1] - symbols.mean.shape[-1] + 1) != length:
            raise InputError(f"the samples are those of {implied} taps, but length is {length}")
        is_known = (_delayed(symbols.variance[0], length) == 0).all(0)
        delayed = _delayed(symbols.mean[0], length)[:, is_known].to(torch.complex128)
        if delayed.shape[1] <= length or torch.linalg.matrix_rank(delayed) < length:
            raise InputError(
                f"too few pilots in a row to show {length} taps and the noise; give the frame a "
                "preamble, as in Frame(pilots=preamble)"
            )
        known = (x.to(samples.dtype) for x in (delayed, torch.linalg.pinv(delayed)))
        taps, noise_var = _fit(samples[..., is_known], *known)
        return ChannelEstimate(ChannelResponse(taps[:, :, None]), noise_var.mean(1))


def _delayed(symbols: Tensor, length: int) -> Tensor:
    """Return the symbols that each tap carries to each sample, [L, K+L-1]."""
    return pad(symbols, (length - 1, length - 1)).unfold(0, len(symbols) + length - 1, 1).flip(0)


def _fit(samples: Tensor, delayed: Tensor, inverse: Tensor) -> ChannelEstimate:
    taps, (length, count) = samples @ inverse, delayed.shape
    return ChannelEstimate(taps, squared(samples - taps @ delayed).sum(-1) / (count - length))
