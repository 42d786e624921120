"""What white Gaussian symbols carry through a channel."""

import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.link.response import Taps, general


def spectra(taps: Taps) -> Tensor:
    """Return the power gains [..., n] over frequency and a few times, summed over the branches."""
    some = general(taps)
    some = some[..., :: -(-some.shape[-2] // 16), :]
    return squared(torch.fft.fft(some, max(64, 4 * some.shape[-1]))).sum(-3).flatten(-2)


def capacity(gains: Tensor, esn0_db: Tensor) -> Tensor:
    """Return the bits a symbol [...] for the `spectra`, at an Es/N0 [...]."""
    return torch.log2(1 + gains * 10 ** (esn0_db[..., None] / 10)).mean(-1)


def shannon_limit_db(taps: Taps, rate: float) -> Tensor:
    """Return the Es/N0 at which they carry `rate` bits through `taps`."""
    gains = spectra(taps)
    level = torch.full_like(gains[..., 0], 30.0)
    for halving in range(12):
        level = level + torch.where(capacity(gains, level) < rate, 32.0, -32.0) / 2**halving
    return level
