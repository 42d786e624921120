"""The SNR at which a curve reaches a target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchdfe.report.result import Result

# Between two points, a curve is taken to bend at most this many times as much as beside them.
_CAUTION = 3.0
# A third point shows the bend if it has enough errors, and best if its rate is clearly another.
_LEAST_ERRORS, _CLEARLY = 5, 3.0
_LEVEL = 0.05  # of the slope between the two; a plateau or a floor does not tell where it ends


class Crossing(NamedTuple):
    """An SNR in dB and its 95 % interval. None where the points do not tell."""

    snr_db: float | None
    low_db: float | None
    high_db: float | None

    def cells(self) -> list[str]:
        """Spell the SNR and its interval for a table."""
        snr, low, high = (None if x is None else f"{x:.2f}" for x in self)
        if low and high:
            return [snr or "-", f"{low} to {high}"]
        bound = f"above {low}" if low else f"below {high}" if high else "too few blocks"
        return [snr or "-", bound]


def snr_at_ber(snr_db: Sequence[float], ber: Sequence[float] | np.ndarray, target: float) -> float:
    """Interpolate log BER at its last fall through `target`. NaN if no two points bracket it.

    >>> snr_at_ber([10, 12], [1e-2, 1e-4], 1e-3)
    11.0
    """
    if not 0 < (i := _after_last_fall(ber, target)) < len(ber) or not ber[i]:
        return math.nan
    share = math.log(ber[i - 1] / target) / math.log(ber[i - 1] / ber[i])
    return snr_db[i - 1] + share * (snr_db[i] - snr_db[i - 1])


def _after_last_fall(rates: Sequence[float] | np.ndarray, target: float) -> int:
    return max((i + 1 for i, rate in enumerate(rates) if rate >= target), default=0)


class Fall(NamedTuple):
    """Where a curve falls through a target. None where no point is on one side."""

    after: int  #: the first point beyond; or the number of points
    straight: float | None  #: the SNR on a straight line between two points, if both have errors
    bound: float | None  #: the furthest that it may be if the line is bent


def falls(points: Sequence[Result], target: float, metric: str, axis: str) -> list[Fall]:
    """Return the falls of the lower ends of the intervals, of the rates, and of the upper ends.

    All points draw the same blocks, so their errors move together, as those ends do.
    """
    snr, rates = [row.snr(axis) for row in points], [getattr(row, metric) for row in points]
    lows, highs = zip(*(row.interval(metric) for row in points), strict=True)

    def fall(curve: Sequence[float], i: int, side: int) -> Fall:
        if not 0 < i < len(snr) or not curve[i] or not (gap := snr[i] - snr[i - 1]):
            # With nothing to interpolate towards, a point that is surely on one side is a bound.
            return Fall(i, None, snr[i + side] if 0 <= i + side < len(snr) else None)
        above, drop = math.log(curve[i - 1] / target), math.log(curve[i - 1] / curve[i])
        bends = 0, *_bends(points, snr, rates, highs, i)
        places = [snr[i - 1] + gap * _root(above, drop, bend * gap**2) for bend in bends]
        return Fall(i, places[0], min(places) if side else max(places))

    middle = _after_last_fall(rates, target)
    # A later point that has too few blocks to tell is no sign that the curve rises again.
    last = next((i for i in range(middle, len(snr)) if highs[i] < target), len(snr))
    first = _after_last_fall(lows, target)
    return [fall(lows, first, -1), fall(rates, middle, 0), fall(highs, last, 0)]


def crossing(points: Sequence[Result], target: float, metric: str, axis: str) -> Crossing:
    """Find where a curve last falls through `target`, allowing for chance and for its bend."""
    low, middle, high = falls(points, target, metric, axis)
    return Crossing(middle.straight, low.bound, high.bound)


def _bends(
    points: Sequence[Result], snr: list[float], rates: list[float], highs: Sequence[float], i: int
) -> list[float]:
    """Return how far the log rate may bulge between points i - 1 and i, by those on either side."""

    def slope(end: int, other: int, rate: float) -> float:
        return math.log(rates[end] / rate) / (snr[other] - snr[end])

    bends = []
    for end, outwards in [(i - 1, range(i - 2, -1, -1)), (i, range(i + 1, len(snr)))]:
        if not (outwards and rates[i - 1] and rates[i]):
            continue
        others = [j for j in outwards if points[j].block_errors >= _LEAST_ERRORS]
        clear = [j for j in others if not 1 / _CLEARLY < rates[j] / rates[end] < _CLEARLY]
        if others:
            outside = slope(end, other := (clear or others)[0], rates[other])
        else:  # a floor may begin, as far as their few errors do not rule that out
            outside, nearness = max((max(slope(end, j, highs[j]), 0), -j) for j in outwards)
            other = -nearness
        inside = slope(i - 1, i, rates[i])
        is_level = outside < _LEVEL * inside and rates[i - 1] > _CLEARLY * rates[i]
        bend = (outside - inside) / (snr[other] - snr[2 * i - 1 - end])
        bends.append(bend * (math.inf if is_level else _CAUTION))
    return bends or [-math.inf, math.inf]


def _root(above: float, fall: float, bulge: float) -> float:
    """Solve above - fall·t + bulge·t·(1 - t) = 0 for t from 0 to 1."""
    if math.isinf(bulge) or not above:
        return float(bulge > fall)
    return 2 * above / (fall - bulge + math.sqrt((fall - bulge) ** 2 + 4 * bulge * above))
