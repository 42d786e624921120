"""An FIR filter for each block."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def correlate(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    """Return out[k] = Σ_i conj(weights[i]) · signal[k + i - offset] for k < length.

    `signal` [B, n] counts as 0 outside its ends; `weights` is [B, W]. Both are complex.
    """
    count = weights.shape[1]
    padded = pad(signal, (max(offset, 0), max(length + count - offset - signal.shape[1], 0)))
    conjugate = weights.conj().resolve_conj()
    out = signal.new_zeros(signal.shape[0], length)
    for i in range(count):
        window = padded.narrow(1, i + max(-offset, 0), length)
        out = torch.addcmul(out, conjugate[:, i, None], window)
    return out


def gradients_by(
    kernel: Callable[..., Tensor], gradient: Tensor, signal: Tensor, weights: Tensor, offset: int
) -> list[Tensor]:
    """Return the gradients of the signal and of the weights: both are correlations too."""
    count, mirrored = weights.shape[1], weights.flip(1).conj_physical()
    return [
        kernel(gradient, mirrored, count - 1 - offset, signal.shape[1]),
        kernel(signal, gradient, offset, count),
    ]


def outputs(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    return signal.new_empty(signal.shape[0], length)
