"""What a sweep is asked to count, and how far it has come."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchdfe.runs.failures import Failures
from torchdfe.runs.tally import Tally
from torchdfe.settings.receivers import Case, revision


class BlockFormat(NamedTuple):
    """What the counts of a run need to know of its blocks."""

    info_bits: int
    symbols: float
    is_real: bool  #: whether the points lie on a line
    varies: bool  #: whether the taps may change within a block, or have several branches
    is_estimated: bool
    is_ldpc: bool = False

    def revision(self, receiver: str, options: Mapping[str, Any]) -> int:
        case = Case(self.is_real, self.varies, self.is_estimated, options, self.is_ldpc)
        return revision(receiver, case)

    def ebn0_db(self, esn0_db: float) -> float:
        return esn0_db - 10 * math.log10(self.info_bits / self.symbols)

    def esn0_db(self, ebn0_db: float) -> float:
        return ebn0_db + 10 * math.log10(self.info_bits / self.symbols)


class Lowest(NamedTuple):
    """The error rates below which a point ends its curve."""

    ber: float = 0.0
    bler: float = 0.0


@dataclass(frozen=True)
class StopRule:
    max_blocks: int
    target_errors: int = 0  #: block errors of the last iteration; 0 for no target
    lowest: Lowest = Lowest()  # noqa: RUF009

    def ends_point(self, tally: Tally) -> bool:
        return self.share(tally) >= 1

    def share(self, tally: Tally) -> float:
        """How far a point has come."""
        of_errors = tally.failed / self.target_errors if self.target_errors else 0
        return min(max(tally.blocks / self.max_blocks, of_errors), 1)


@dataclass
class Plan:
    """The points of a sweep with their counts, which a run folder stores and hands back."""

    block: BlockFormat
    esn0_db: Sequence[float]
    stop: StopRule
    batch_size: int
    #: By receiver and by SNR. Fill it before a run to resume; it may hold other SNRs too.
    tallies: dict[str, dict[float, Tally]] = field(default_factory=dict)
    #: Further SNRs for single receivers.
    extra: dict[str, list[float]] = field(default_factory=dict)
    #: Es/N0 less the SNR in 3 kHz, for a waveform.
    snr_gain_db: float | None = None
    failures: Failures = field(default_factory=Failures)

    def tally(self, name: str, snr: float) -> Tally:
        return self.tallies.get(name, {}).get(snr, Tally())

    def has_work(self, name: str) -> bool:
        return any(self.is_open(name, snr) for snr in self.review(name))

    def review(self, name: str) -> set[float]:
        """Judge a receiver's stored points by this stop rule, and return the SNRs asked of it."""
        wanted = set(as_points([*self.esn0_db, *self.extra.get(name, [])]))
        for snr in wanted & self.tallies.get(name, {}).keys():
            self.store(name, snr, self.tally(name, snr))
        return wanted

    def is_open(self, name: str, snr: float) -> bool:
        last = last_point(self.tallies.get(name, {}), self.stop.lowest, self.block.info_bits)
        return snr <= last and not self.tally(name, snr).complete

    def store(self, name: str, snr: float, tally: Tally) -> None:
        complete = self.stop.ends_point(tally) and not self.is_cut_short(tally)
        # One assignment, so that Ctrl-C cannot leave half a batch.
        self.tallies.setdefault(name, {})[snr] = tally._replace(complete=complete)

    def is_cut_short(self, tally: Tally) -> bool:
        """Whether a lower `max_blocks` made the last batch smaller than it would be now."""
        return tally.drawn % self.batch_size > 0 and tally.drawn < self.stop.max_blocks


def as_points(esn0_db: Sequence[float]) -> list[float]:
    """Sort SNRs, and round them so that a point is the same however it was given."""
    return sorted({round(snr, 9) + 0.0 for snr in esn0_db})


def last_point(tallies: Mapping[float, Tally], lowest: Lowest, block_bits: int) -> float:
    """Return the SNR of the point that ends a curve, or infinity."""
    ends = (
        snr
        for snr, tally in tallies.items()
        if tally.complete
        and (
            tally.errors[-1].bits < lowest.ber * tally.blocks * block_bits
            or tally.failed < lowest.bler * tally.blocks
        )
    )
    return min(ends, default=float("inf"))
