"""Finds the SNR for a target error rate, by choosing where a sweep counts next.

Each choice follows from the counts alone. So a search resumes and grows as a sweep does, and all
processes choose alike.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.report.crossing import crossing, falls
from torchdfe.report.result import Result, at_iteration
from torchdfe.runs.plan import BlockFormat, Lowest, Plan, as_points
from torchdfe.runs.results import results
from torchdfe.simulation.sweep import Trial, count_round, describe
from torchdfe.simulation.team import Team

# Steps outwards are whole multiples of this, and gaps are halved, so targets share their points.
_STEP_DB, _LOWEST_DB, _HIGHEST_DB = 4.0, -40.0, 80.0
_ROUGH_ERRORS = 25  # block errors that place a point well enough to choose the next
_STEEP = 6.0  # two points whose rates differ by more are too far apart to spend blocks on
_BENT = 0.25  # the share of the interval that interpolating may add at either end
_FIRST_SHARE, _GROWTH = 1 / 16, 1.2  # of a batch, for a new point; and from there on


class Goal(NamedTuple):
    metric: str
    target: float
    precision: float  #: the widest 95 % interval, in dB

    def checked(self) -> "Goal":
        name, most = self.metric.upper(), 1 if self.metric == "bler" else 0.5
        if not 0 < self.target < most:
            raise InputError(f"a target {name} must lie between 0 and {most}, got {self.target:g}")
        return self


class RequiredSNR(NamedTuple):
    """The SNR for a target in dB, with its 95 % interval. None where it is not known."""

    esn0_db: float | None
    esn0_low: float | None
    esn0_high: float | None
    ebn0_db: float | None
    #: `"found"`; `"floor"` if the error rate stays above the target; or `"exhausted"` if the
    #: blocks ran out before the interval was narrow enough.
    status: str
    floor: float | None  #: with a floor, the lowest error rate that was seen
    blocks: int  #: on the whole curve


def first_snr(block: BlockFormat) -> float:
    """Begin a little above Shannon's limit."""
    limit = 10 * math.log10(2 ** (block.info_bits / block.symbols) - 1)
    return _STEP_DB * (round(limit / _STEP_DB) + 1)


def run_search(
    goals: Sequence[Goal], trial: Trial, plan: Plan, team: Team
) -> Iterator[tuple[float, str]]:
    """Fill the plan's tallies until each receiver has met each goal, yielding as `run_sweep`."""
    for number, name in enumerate(trial.receivers):
        stride = trial.stride(name, team.device) or plan.batch_size
        while True:
            # The blocks for one goal may widen the interval of another, so each is asked anew.
            points = _points(plan, name)
            wishes = ((goal, _next_snr(points, goal, plan)) for goal in goals)
            goal, snr = next((wish for wish in wishes if wish[1] is not None), (goals[0], None))
            if snr is None:
                break
            met = (goals.index(goal) + _share(points, goal)) / len(goals)
            plan.store(name, snr, tally := plan.tally(name, snr))  # it is open again
            while plan.tally(name, snr).blocks < (end := _next_count(tally.blocks, plan)):
                count_round(trial, plan, {name: stride}, snr, team, end)
                yield (number + met) / len(trial.receivers), describe(plan, name, snr)
        tallies = plan.tallies[name]
        tallies.update({snr: tally._replace(complete=True) for snr, tally in tallies.items()})


def outcome(plan: Plan, name: str, goal: Goal) -> RequiredSNR:
    points = _points(plan, name)
    snr, low, high = crossing(points, goal.target, goal.metric, "esn0")
    status, floor = "exhausted", None
    if low is not None and high is not None and high - low <= goal.precision:
        status, snr = "found", (low + high) / 2 if snr is None else snr
    elif low is not None and low >= _HIGHEST_DB:
        status, floor = "floor", min(getattr(row, goal.metric) for row in points)
    ebn0_db = None if snr is None else plan.block.ebn0_db(snr)
    return RequiredSNR(snr, low, high, ebn0_db, status, floor, sum(row.blocks for row in points))


def _share(points: list[Result], goal: Goal) -> float:
    """How far a search has come: the blocks grow as the square of the precision."""
    ends = crossing(points, goal.target, goal.metric, "esn0")[1:] if points else [None]
    return 0 if None in ends else min(goal.precision / np.ptp(np.array(ends)), 1) ** 2


def _points(plan: Plan, name: str) -> list[Result]:
    rows = list(results(name, name, plan.tallies.get(name, {}), plan.block, Lowest()))
    return rows and at_iteration(rows, None)


def _next_count(blocks: int, plan: Plan) -> int:
    """Return the next of the fixed numbers of blocks at which a point is judged."""
    count = unit = math.ceil(_FIRST_SHARE * plan.batch_size)
    while count <= blocks:
        unit = plan.batch_size if count >= 4 * plan.batch_size else unit
        count = unit * math.ceil(_GROWTH * count / unit)
    return min(count, plan.stop.max_blocks)


def _next_snr(points: list[Result], goal: Goal, plan: Plan) -> float | None:
    """Return the point that is to get more blocks, or a new one; None if the search is over."""
    if not points:
        return first_snr(plan.block)
    (metric, target, precision), most = goal, plan.stop.max_blocks
    for row in points:
        if not row.complete and _next_count(row.blocks - 1, plan) > row.blocks:
            return row.esn0_db  # it was interrupted
    snr, rates = [row.esn0_db for row in points], [getattr(row, metric) for row in points]
    lows, highs = zip(*(row.interval(metric) for row in points), strict=True)
    low, middle, high = three = falls(points, target, metric, "esn0")

    def is_steep(i: int, ratio: float = _STEEP) -> bool:
        return rates[i - 1] > ratio * rates[i] and lows[i - 1] > highs[i]

    if low.bound is not None and high.bound is not None and high.bound - low.bound <= precision:
        gap = snr[middle.after] - snr[middle.after - 1]
        # A wide and steep gap can hide the knee of an error floor.
        is_unsafe = gap > 2 * precision and is_steep(middle.after)
        return as_points([snr[middle.after] - gap / 2])[0] if is_unsafe else None

    # Bracket the target with few blocks.
    for i in range(low.after, high.after):
        if points[i].block_errors < _ROUGH_ERRORS and points[i].blocks < most:
            return snr[i]
    if high.bound is None and snr[-1] < _HIGHEST_DB and rates[-1]:
        stride = _STEP_DB * 2 ** max(int(math.log2((snr[-1] - snr[0]) / _STEP_DB + 1)) - 1, 0)
        return min(snr[-1] + stride, _HIGHEST_DB)
    if low.bound is None and snr[0] > _LOWEST_DB:
        return snr[0] - _STEP_DB

    # Halve a gap that is steep, or across which interpolating takes much of the interval. Until
    # its two ends surely differ, a bend may be chance.
    places = [x.bound if x.straight is None else x.straight for x in three]
    known = [place for place in places if place is not None]
    for (i, _, bound), place in zip(three, places, strict=True):
        if not 0 < i < len(snr) or (gap := snr[i] - snr[i - 1]) <= precision / 2:
            continue
        bend = abs((bound or 0) - (place or 0)) / max(precision, max(known) - min(known))
        is_blind = not rates[i] and highs[i] >= target  # even the most blocks show no error
        if (is_steep(i, 1 if bend > _BENT else _STEEP) or not rates[i]) and not (
            is_blind and gap <= 1
        ):
            return as_points([snr[i] - gap / 2])[0]

    # Give more blocks to the point at which they narrow the interval most.
    weights = np.array([np.interp(known, snr, own).sum() for own in np.eye(len(snr))])
    doubts = weights * (1 - np.divide(lows, highs))
    blocks = np.array([row.blocks for row in points])
    gains = doubts / blocks * (blocks < most) * (doubts > doubts[blocks >= most].sum() / 4)
    return snr[gains.argmax()] if gains.any() and low.after < len(snr) and high.after else None
