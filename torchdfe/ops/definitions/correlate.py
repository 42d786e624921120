"""An FIR filter for each block."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def correlate(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    """Return out[k] = Σ_i conj(weights[i]) · signal[k + i - offset] for k < length.

    `signal` [B, n] counts as 0 outside its ends; `weights` is [B, N]. Both are complex.
    """
    count = weights.shape[1]
    padded = pad(signal, (max(offset, 0), max(length + count - offset - signal.shape[1], 0)))
    conjugate = weights.conj().resolve_conj()
    out = signal.new_zeros(signal.shape[0], length)
    for i in range(count):
        window = padded.narrow(1, i + max(-offset, 0), length)
        out = torch.addcmul(out, conjugate[:, i, None], window)
    return out


def outputs(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    return signal.new_empty(signal.shape[0], length)
