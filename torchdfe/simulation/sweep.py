"""The Monte Carlo loop: receivers against a link, over a list of SNRs."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdfe.checks import value_checks
from torchdfe.equalizers.blocks import as_blocks
from torchdfe.errors import RunError
from torchdfe.link.link import Link, Transmission, random_stream
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.simulation.tally import Tally, block_errors, summarize
from torchdfe.simulation.team import Team

_PURPOSE = 0  # training draws from others


def draw_batch(link: Link, blocks: int, esn0_db: float, seed: int, index: int) -> Transmission:
    """Return batch `index`. Its bits, taps and unit noise are the same at every SNR."""
    generator = random_stream(link.frame.block_index.device, seed, _PURPOSE, index)
    with value_checks(False):
        return link(blocks, esn0_db, generator)


@dataclass(frozen=True)
class StopRule:
    max_blocks: int
    target_errors: int = 0  #: block errors of the last iteration; 0 for no target
    min_ber: float = 0.0

    def ends_point(self, tally: Tally) -> bool:
        failed = tally.errors[-1].blocks if tally.errors else 0
        return tally.blocks >= self.max_blocks or 0 < self.target_errors <= failed

    def ends_sweep(self, tally: Tally, block_bits: int) -> bool:
        return tally.errors[-1].bits < self.min_ber * tally.blocks * block_bits


@dataclass
class Sweep:
    """Each receiver takes batches 0, 1, 2, … at each SNR until its own stop rule ends the point.

    So its counts depend neither on the other receivers, nor on the number of processes, nor on
    where the run was interrupted.
    """

    link: Link
    receivers: Mapping[str, TurboReceiver]
    esn0_db: Sequence[float]
    stop: StopRule
    batch_size: int
    seed: int = 0
    #: By receiver and by the index of the SNR. Fill it before `run` to resume.
    tallies: dict[tuple[str, int], Tally] = field(default_factory=dict)

    def run(self, team: Team | None = None) -> Iterator[int]:
        """Yield the index of the current SNR after each round of batches."""
        team = team or Team(self.link.frame.block_index.device)
        for point in range(len(self.esn0_db)):
            while names := self.unfinished(point):
                first = min(self.tally(name, point).batches for name in names)
                results = team.gather(self._measure(names, point, first + team.rank)).tolist()
                for rank, counts in enumerate(results):
                    self._add(names, point, first + rank, counts)
                yield point

    def tally(self, name: str, point: int) -> Tally:
        return self.tallies.get((name, point), Tally())

    def unfinished(self, point: int) -> list[str]:
        """Name the receivers that want more blocks at a point, once earlier points are done."""
        return [
            name
            for name in self.receivers
            if not self.stop.ends_point(self.tally(name, point)) and self._reaches(name, point)
        ]

    def _reaches(self, name: str, point: int) -> bool:
        if point == 0:
            return True
        before = self.tally(name, point - 1)
        return before.blocks > 0 and not self.stop.ends_sweep(before, self.link.frame.info_bits)

    def _blocks(self, index: int) -> int:
        return max(min(self.batch_size, self.stop.max_blocks - index * self.batch_size), 0)

    @torch.inference_mode()
    def _measure(self, names: list[str], point: int, index: int) -> Tensor:
        """Return for each receiver a row: microseconds, a flag for NaN, and the errors."""
        device = self.link.frame.block_index.device
        passes = max(self.receivers[name].iterations for name in names) + 1
        rows = torch.zeros(len(names), 2 + 3 * passes, dtype=torch.int64, device=device)
        if not self._blocks(index):
            return rows
        sent = draw_batch(self.link, self._blocks(index), self.esn0_db[point], self.seed, index)
        with value_checks(False):
            blocks = as_blocks(sent.samples, sent.taps, sent.noise_var)
        for row, name in zip(rows, names, strict=True):
            start, errors = _clock(device), []
            for _, decoded in self.receivers[name].passes(blocks):
                errors.append(block_errors(decoded.info_llr, sent.bits))
            row[2 : 2 + 3 * len(errors)] = summarize(torch.stack(errors)).flatten()
            row[1] = decoded.info_llr.sum().isnan()
            row[0] = math.ceil(1e6 * (_clock(device) - start))
        return rows

    def _add(self, names: list[str], point: int, index: int, rows: list[list[int]]) -> None:
        for name, (microseconds, has_nan, *counts) in zip(names, rows, strict=True):
            tally = self.tally(name, point)
            if tally.batches != index or self.stop.ends_point(tally):
                continue
            if has_nan:
                raise RunError(f"{name} gave NaN at Es/N0 = {self.esn0_db[point]:g} dB")
            errors = [counts[3 * i : 3 * i + 3] for i in range(self.receivers[name].iterations + 1)]
            # One assignment, so that Ctrl-C cannot leave half a batch.
            self.tallies[name, point] = tally.plus(self._blocks(index), microseconds / 1e6, errors)


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
