"""Complex Gaussian processes of unit power with a given Doppler spectrum."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# The share of the power below a frequency, in units of the Doppler; and how far that reaches.
SPECTRA: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "jakes": (lambda f: 0.5 + f.clamp(-1, 1).asin() / math.pi, 1.0),
    "gaussian": (lambda f: torch.special.ndtr(2 * f), 3.0),
}
# MIL-STD-188-110C, E.5.4: gains are computed at 32 times the Doppler or more, then interpolated.
_OVERSAMPLING = 32
_LEAST_PERIOD = 512


def fading_gains(
    count: int,
    times: int,
    doppler: float,
    spectrum: str,
    like: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Draw `count` independent processes [count, times], in the complex type of `like`.

    `doppler` is in cycles a symbol: the largest shift for Jakes, and twice the standard deviation
    for a Gaussian spectrum. With none, the processes are [count, 1].
    """
    draw: dict[str, Any] = {"generator": generator, "dtype": like.dtype, "device": like.device}
    if not doppler:
        return torch.randn(count, 1, **draw)
    step = max(math.floor(1 / (_OVERSAMPLING * max(doppler, 1e-12))), 1)
    knots = (times - 1) // step + 2
    # White noise is shaped in frequency. The period is long, so that the end forgets the start.
    period = max(1 << (4 * knots - 1).bit_length(), _LEAST_PERIOD)
    share, reach = SPECTRA[spectrum]
    width = doppler * step * period  # in bins
    edge = math.ceil(reach * width)
    bins = torch.arange(-edge, edge + 1, dtype=torch.float64, device=like.device)
    powers = share((bins + 0.5) / width) - share((bins - 0.5) / width)
    powers = powers / powers.sum()
    shaped = like.new_zeros(count, period)
    shaped[:, bins.long()] = powers.sqrt().to(like) * torch.randn(count, len(bins), **draw)
    coarse = torch.fft.ifft(shaped, norm="forward")[:, :knots]

    # A straight line between knots loses a little power, which is known and is put back.
    time = torch.arange(times, device=like.device)
    knot, ahead = time // step, (time % step).to(like.real.dtype) / step
    likeness = (powers * (2 * math.pi / period * bins).cos()).sum()
    scale = (1 - (2 * (1 - likeness)).to(ahead) * ahead * (1 - ahead)).rsqrt()
    before, after = (coarse.index_select(1, knot + i) for i in (0, 1))
    return before * (scale * (1 - ahead)) + after * (scale * ahead)
