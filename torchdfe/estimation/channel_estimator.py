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


class ChannelEstimate(NamedTuple):
    """Taps and noise, in any of the forms that an equalizer takes."""

    taps: Any  #: [..., L], or a `ChannelResponse`
    noise_var: Tensor  #: σ², [...]; with a `ChannelResponse`, also [..., R, 1 or K+L-1]


class ChannelEstimator(nn.Module):
    """Fits `length` taps to the samples [..., P+L-1] of a preamble that has zeros on both sides.

    Both estimates are unbiased, and differentiable with respect to the samples.

    >>> estimator = ChannelEstimator(torch.tensor([1.0, -1.0, 1.0]), length=2)
    >>> estimator(torch.tensor([2.0, -1.0, 1.0, 1.0])).taps.real.round()
    tensor([2., 1.])
    """

    def __init__(self, preamble: Tensor, length: int) -> None:
        super().__init__()
        symbols = as_complex("preamble", preamble).detach().to(torch.complex128)
        if symbols.dim() != 1 or not symbols.any():
            raise InputError(f"preamble must be a vector that is not zero, got {shape(symbols)}")
        size = check_count("the preamble's length", len(symbols), 2, MAX_PREAMBLE)
        length = check_count("length", length, 1, MAX_TAPS)
        delayed = pad(symbols, (length - 1, length - 1)).unfold(0, size + length - 1, 1).flip(0)
        self.delayed, self.inverse = Constant(delayed), Constant(torch.linalg.pinv(delayed))

    def forward(self, samples: Tensor) -> ChannelEstimate:
        samples = as_complex("samples", samples)
        length, count = self.delayed.shape
        check_length("samples", samples, count)
        taps = samples @ self.inverse.value(samples.dtype)
        residual = samples - taps @ self.delayed.value(samples.dtype)
        return ChannelEstimate(taps, squared(residual).sum(-1) / (count - length))
