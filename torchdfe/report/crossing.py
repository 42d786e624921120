"""The SNR at which a curve reaches a target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchdfe.report.result import Result


class Crossing(NamedTuple):
    """An SNR in dB and its 95 % interval. None where the points do not tell."""

    snr_db: float | None
    low_db: float | None
    high_db: float | None


def snr_at_ber(snr_db: Sequence[float], ber: Sequence[float] | np.ndarray, target: float) -> float:
    """Interpolate log BER at its last fall through `target`. NaN if no two points bracket it.

    >>> snr_at_ber([10, 12], [1e-2, 1e-4], 1e-3)
    11.0
    """
    for i in range(len(ber) - 1, 0, -1):
        if ber[i - 1] >= target > ber[i] > 0:
            share = math.log(ber[i - 1] / target) / math.log(ber[i - 1] / ber[i])
            return snr_db[i - 1] + share * (snr_db[i] - snr_db[i - 1])
        if ber[i] >= target:
            break
    return math.nan


def crossing(points: Sequence[Result], target: float, metric: str, axis: str) -> Crossing:
    """Find where a curve, and each end of its intervals, last falls through `target`.

    All points draw the same blocks, so their errors move together, as those ends do.
    """
    snr = [row.snr(axis) for row in points]
    lows, highs = zip(*(row.interval(metric) for row in points), strict=True)
    rates = [getattr(row, metric) for row in points]
    middle, low, high = (snr_at_ber(snr, curve, target) for curve in (rates, lows, highs))
    # With nothing to interpolate towards, a point that is surely on one side is still a bound.
    if math.isnan(low):
        low = max((x for x, end in zip(snr, lows, strict=True) if end >= target), default=low)
    if max(highs) < target:
        high = snr[0]
    return Crossing(*(None if math.isnan(x) else x for x in (middle, low, high)))
