"""The Monte Carlo loop: receivers on a trial's blocks, over a list of SNRs."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import nn

from torchdfe.errors import RunError
from torchdfe.runs.plan import BlockFormat, Plan
from torchdfe.runs.tally import Tally
from torchdfe.simulation.team import Team
from torchdfe.simulation.time_left import TimeLeft


class Piece(NamedTuple):
    """The blocks from `start` to `stop` of a point, out of the batch that ends at `drawn`."""

    start: int
    stop: int
    drawn: int
    keep: int = 0  #: the failed frames to hand back


class Trial(Protocol):
    """A source of seeded batches, and the receivers whose errors are counted on them."""

    receivers: Mapping[str, nn.Module]
    block: BlockFormat

    def identity(self) -> dict[str, Any]:
        """Say what the channel and the points came to, for a run's folder."""

    def to(self, device: torch.device) -> None: ...

    def stride(self, name: str, device: torch.device) -> int | None:
        """Return the blocks between looks at the stop rule, if they are fewer than a batch."""

    def measure(self, name: str, snr: float, piece: Piece, batch_size: int) -> Callable[[], Tally]:
        """Start to count a receiver's errors in a piece, and return what waits for the tally.

        After a NaN, that has no errors.
        """


def run_sweep(trial: Trial, plan: Plan, team: Team) -> Iterator[tuple[float, str]]:
    """Fill the plan's tallies. After each round, yield the share done and a few words on it.

    Each receiver takes batches 0, 1, 2, … at each SNR until its own stop rule ends the point. So
    its counts depend neither on the other receivers, nor on the number of processes, nor on where
    the run was interrupted or in how many steps it grew.
    """
    wanted = {name: plan.review(name) for name in trial.receivers}
    strides = {name: trial.stride(name, team.device) or plan.batch_size for name in wanted}
    points, left = sorted(set().union(*wanted.values())), TimeLeft(plan, wanted)
    for done, snr in enumerate(points):
        while names := [x for x in wanted if snr in wanted[x] and plan.is_open(x, snr)]:
            count_round(trial, plan, {name: strides[name] for name in names}, snr, team)
            name = min(names, key=lambda name: plan.stop.share(plan.tally(name, snr)))
            share = (done + plan.stop.share(plan.tally(name, snr))) / len(points)
            yield share, describe(plan, name, snr) + left.words()


def describe(plan: Plan, name: str, snr: float) -> str:
    tally = plan.tally(name, snr)
    return f"{name} at {snr:g} dB: {tally.failed:,} of {tally.blocks:,} blocks wrong"


def _take_back(trial: Trial, plan: Plan, name: str, snr: float, team: Team) -> None:
    """Count a batch that was cut short out again: a larger one holds other blocks."""
    tally = plan.tally(name, snr)
    if plan.is_cut_short(tally):
        start, whole = tally.drawn - tally.drawn % plan.batch_size, Tally()
        if start:
            piece = Piece(start, tally.blocks, tally.drawn)
            last = trial.measure(name, snr, piece, plan.batch_size)()
            whole = tally.without(team.from_first(last))
        plan.store(name, snr, whole)


def count_round(
    trial: Trial, plan: Plan, strides: dict[str, int], snr: float, team: Team, end: int = 2**63
) -> None:
    """Let each process take one piece for each receiver, and add them up in their order.

    No piece goes past the block `end`. A GPU gets all its pieces before the first is waited for.
    """
    own = {}
    for name, stride in strides.items():
        _take_back(trial, plan, name, snr, team)
        stop, drawn = plan.tally(name, snr)[:2]
        for _ in range(team.rank + 1):
            if (start := stop) == drawn:
                drawn = max(min(start + plan.batch_size, plan.stop.max_blocks), start)
            stop = min(start + stride, drawn, end)
        if start < stop:
            piece = Piece(start, stop, drawn, plan.failures.wanted(name, snr))
            own[name] = trial.measure(name, snr, piece, plan.batch_size)
    for measured in team.gather({name: read() for name, read in own.items()}):
        for name, more in measured.items():
            if not (tally := plan.tally(name, snr)).complete:
                if not more.errors:
                    raise RunError(f"{name} gave NaN at Es/N0 = {snr:g} dB")
                if more.kept:
                    plan.failures.add(name, snr, more.kept)
                plan.store(name, snr, tally.plus(more))
