"""A channel whose taps change from sample to sample, on several branches."""

from torch import Tensor
from torch.nn.functional import pad


def convolve(symbols: Tensor, taps: Tensor) -> Tensor:
    """Return out[r, n] = Σ_l taps[r, n, l]·symbols[n-l], as [B, R, K+L-1].

    `symbols` [B, K] count as 0 outside their ends. `taps` is [B, R, 1 or K+L-1, L]. Both are
    complex, or both real.
    """
    length = taps.shape[3]
    padded, count = pad(symbols, (length - 1, length - 1))[:, None], symbols.shape[1] + length - 1
    out = taps[..., 0] * padded.narrow(2, length - 1, count)
    for delay in range(1, length):
        out = out.addcmul(taps[..., delay], padded.narrow(2, length - 1 - delay, count))
    return out


def outputs(symbols: Tensor, taps: Tensor) -> Tensor:
    return taps.new_empty(*taps.shape[:2], symbols.shape[1] + taps.shape[3] - 1)
