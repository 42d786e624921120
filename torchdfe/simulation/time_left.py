"""Estimates how long a sweep will still take."""

import math
import time
from collections.abc import Collection, Mapping

from torchdfe.runs.plan import Plan

_EVERY_SECONDS = 1.0


class TimeLeft:
    """Goes by the pace since the first round, which may have compiled kernels."""

    def __init__(self, plan: Plan, wanted: Mapping[str, Collection[float]]) -> None:
        self.plan, self.wanted = plan, wanted
        self._start: tuple[float, dict[str, tuple[int, float]]] | None = None
        self._due, self._words = 0.0, ""

    def words(self) -> str:
        """Call this after each round."""
        if (now := time.monotonic()) >= self._due:
            self._due, done = now + _EVERY_SECONDS, {name: self._done(name) for name in self.wanted}
            then, before = self._start = self._start or (now, done)
            # The receivers' own seconds say only how they compare.
            spent = ahead = 0.0
            for name, (blocks, seconds) in done.items():
                if (more := blocks - before[name][0]) > 0:
                    spent += (own := seconds - before[name][1])
                    ahead += own / more * blocks_left(self.plan, name, self.wanted[name])
            if spent > 0:
                self._words = f"; about {_spelled(ahead * (now - then) / spent)} left"
        return self._words

    def _done(self, name: str) -> tuple[int, float]:
        tallies = self.plan.tallies.get(name, {}).values()
        return sum(x.blocks for x in tallies), sum(x.seconds for x in tallies)


def blocks_left(plan: Plan, name: str, snrs: Collection[float]) -> float:
    """Take it that the BLER goes on falling as between the last two points."""
    stop, left, slope, burst = plan.stop, 0.0, 0.0, 1.0
    before: tuple[float, float] | None = None
    for snr in sorted(snrs):
        if (tally := plan.tally(name, snr)).blocks:
            bler = (tally.failed or 0.5) / tally.blocks
            burst = tally.errors[-1].bits / tally.failed if tally.failed else burst
            slope = min(math.log(bler / before[1]) / (snr - before[0]), 0) if before else 0
        else:
            bler = max(before[1] * math.exp(slope * (snr - before[0])), 1e-30) if before else 1
        needed = stop.target_errors / bler or math.inf
        if not tally.complete:
            whole = math.ceil(min(needed, stop.max_blocks) / plan.batch_size) * plan.batch_size
            left += max(min(whole, stop.max_blocks) - tally.blocks, 0)
        if bler < stop.lowest.bler or bler * burst < stop.lowest.ber * plan.block.info_bits:
            break
        before = snr, bler
    return left


def _spelled(seconds: float) -> str:
    """Round to the largest unit of which there are two.

    >>> _spelled(100), _spelled(7300)
    ('100 s', '2 h')
    """
    units = (86_400, "days"), (3600, "h"), (60, "min")
    size, unit = next((unit for unit in units if seconds >= 2 * unit[0]), (1, "s"))
    return f"{seconds / size:,.0f} {unit}"
