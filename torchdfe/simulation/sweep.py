"""The Monte Carlo loop: receivers against a link, over a list of SNRs."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.build import devices
from torchdfe.checks import shape, value_checks
from torchdfe.errors import InputError, RunError
from torchdfe.link.link import Link, Transmission, random_stream
from torchdfe.link.response import ChannelResponse
from torchdfe.receiver.estimation import estimate_error
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.runs.tally import Errors, Tally, block_errors, summarize
from torchdfe.simulation.team import Team

_PURPOSE = 0  # training draws from others


def draw_batch(link: Link, blocks: int, esn0_db: float, seed: int, index: int) -> Transmission:
    """Return batch `index`. Its bits, taps and unit noise are the same at every SNR."""
    generator = random_stream(link.frame.block_index.device, seed, _PURPOSE, index)
    with value_checks(False):
        return link(blocks, esn0_db, generator)


def default_batch_size(link: Link, device: torch.device) -> int:
    """Size a batch by the link alone, so that a further receiver changes no other's blocks."""
    return devices.usual_batch_size(devices.link_bytes(link), device)


def as_points(esn0_db: Sequence[float]) -> list[float]:
    """Sort SNRs, and round them so that a point is the same however it was given."""
    return sorted({round(snr, 9) + 0.0 for snr in esn0_db})


@dataclass(frozen=True)
class StopRule:
    max_blocks: int
    target_errors: int = 0  #: block errors of the last iteration; 0 for no target
    min_ber: float = 0.0

    def ends_point(self, tally: Tally) -> bool:
        return self.share(tally) >= 1

    def share(self, tally: Tally) -> float:
        """How far a point has come."""
        of_errors = tally.failed / self.target_errors if self.target_errors else 0
        return min(max(tally.blocks / self.max_blocks, of_errors), 1)


class _Piece(NamedTuple):
    """The blocks from `start` to `stop` of a point, out of the batch that ends at `drawn`."""

    start: int
    stop: int
    drawn: int


@dataclass
class Sweep:
    """Each receiver takes batches 0, 1, 2, … at each SNR until its own stop rule ends the point.

    So its counts depend neither on the other receivers, nor on the number of processes, nor on
    where the run was interrupted or in how many steps it grew.
    """

    link: Link
    receivers: Mapping[str, nn.Module]
    esn0_db: Sequence[float]
    stop: StopRule
    batch_size: int
    seed: int = 0
    #: By receiver and by SNR. Fill it before `run` to resume; it may hold other SNRs too.
    tallies: dict[str, dict[float, Tally]] = field(default_factory=dict)
    #: Further SNRs for single receivers.
    extra: dict[str, list[float]] = field(default_factory=dict)
    #: Es/N0 less the SNR in 3 kHz, for a waveform.
    snr_gain_db: float | None = None

    def run(self, team: Team | None = None) -> Iterator[tuple[float, str]]:
        """After each round of batches, yield the share done and a few words on it."""
        team = team or Team(self.link.frame.block_index.device)
        wanted = {name: self._review(name) for name in self.receivers}
        strides = {name: self._stride(name, team.device) for name in self.receivers}
        points = sorted(set().union(*wanted.values()))
        for done, snr in enumerate(points):
            while names := [x for x in wanted if snr in wanted[x] and self._is_open(x, snr)]:
                for name in names:
                    self._take_back(name, snr, team)
                self._round({name: strides[name] for name in names}, snr, team)
                name = min(names, key=lambda name: self.stop.share(self.tally(name, snr)))
                tally = self.tally(name, snr)
                words = f"{name} at {snr:g} dB: {tally.failed:,} of {tally.blocks:,} blocks wrong"
                yield (done + self.stop.share(tally)) / len(points), words

    def tally(self, name: str, snr: float) -> Tally:
        return self.tallies.get(name, {}).get(snr, Tally())

    def has_work(self, name: str) -> bool:
        return any(self._is_open(name, snr) for snr in self._review(name))

    def _review(self, name: str) -> set[float]:
        """Judge a receiver's stored points by this stop rule, and return the SNRs asked of it."""
        wanted = set(as_points([*self.esn0_db, *self.extra.get(name, [])]))
        for snr in wanted & self.tallies.get(name, {}).keys():
            self._store(name, snr, self.tally(name, snr))
        return wanted

    def _is_open(self, name: str, snr: float) -> bool:
        last = last_point(self.tallies.get(name, {}), self.stop.min_ber, self.link.frame.info_bits)
        return snr <= last and not self.tally(name, snr).complete

    def _store(self, name: str, snr: float, tally: Tally) -> None:
        complete = self.stop.ends_point(tally) and not self._is_cut_short(tally)
        # One assignment, so that Ctrl-C cannot leave half a batch.
        self.tallies.setdefault(name, {})[snr] = tally._replace(complete=complete)

    def _is_cut_short(self, tally: Tally) -> bool:
        """Whether a lower `max_blocks` made the last batch smaller than it would be now."""
        return tally.drawn % self.batch_size > 0 and tally.drawn < self.stop.max_blocks

    def _take_back(self, name: str, snr: float, team: Team) -> None:
        """Count a batch that was cut short out again: a larger one holds other blocks."""
        tally = self.tally(name, snr)
        if self._is_cut_short(tally):
            start, whole = tally.drawn - tally.drawn % self.batch_size, Tally()
            if start:
                piece = _Piece(start, tally.blocks, tally.drawn)
                last = team.from_first(self._measure(name, snr, piece, self._drawer(snr)))
                whole = tally.without(last)
            self._store(name, snr, whole)

    def _stride(self, name: str, device: torch.device) -> int:
        """Return the blocks between looks at the stop rule: fewer than a batch for a trellis."""
        frame, taps = self.link.frame, self.link.length
        needed = devices.trellis_bytes(self.receivers[name], frame, taps)
        own = devices.usual_batch_size(needed + devices.link_bytes(self.link), device)
        return own if own < default_batch_size(self.link, device) else self.batch_size

    def _round(self, strides: dict[str, int], snr: float, team: Team) -> None:
        """Let each process take one piece for each receiver, and add them up in their order."""
        draw, own = self._drawer(snr), {}
        for name, stride in strides.items():
            tally = self.tally(name, snr)
            piece = _Piece(0, tally.blocks, tally.drawn)
            for _ in range(team.rank + 1):
                piece = self._after(piece, stride)
            if piece.start < piece.stop:
                own[name] = self._measure(name, snr, piece, draw)
        for measured in team.gather(own):
            for name, more in measured.items():
                if not (tally := self.tally(name, snr)).complete:
                    if not more.errors:
                        raise RunError(f"{name} gave NaN at Es/N0 = {snr:g} dB")
                    self._store(name, snr, tally.plus(more))

    def _after(self, piece: _Piece, stride: int) -> _Piece:
        _, start, drawn = piece
        if start == drawn:
            drawn = max(min(start + self.batch_size, self.stop.max_blocks), start)
        return _Piece(start, min(start + stride, drawn), drawn)

    def _drawer(self, snr: float) -> Callable[[int, int], Transmission]:
        """Receivers that have come equally far share one draw."""
        return functools.lru_cache(1)(
            lambda blocks, index: draw_batch(self.link, blocks, snr, self.seed, index)
        )

    @torch.no_grad()
    def _measure(
        self, name: str, snr: float, piece: _Piece, draw: Callable[[int, int], Transmission]
    ) -> Tally:
        """Count the errors of a piece. After a NaN, the tally has none."""
        index, first = divmod(piece.start, self.batch_size)
        sent = draw(piece.drawn - index * self.batch_size, index)
        receiver, device = self.receivers[name], sent.bits.device
        step = devices.blocks_per_call(receiver, self.link.frame, self.link.length, device)
        start, errors, end = _clock(device), [], first + piece.stop - piece.start
        misfits = []
        for row in range(first, end, step):
            part = _rows(sent, slice(row, min(row + step, end)))
            output = hear(receiver, part)
            llr = information_llr(name, output, part)
            misfits.append(_estimate_errors(output, part))
            if llr.sum().isnan() and llr.isnan().any():
                return Tally()
            errors.append(torch.stack([block_errors(one, part.bits) for one in llr.unbind(1)]))
        counts = tuple(Errors(*row) for row in summarize(torch.cat(errors, 1)).tolist())
        misfit = tuple(map(sum, zip(*misfits, strict=True)))
        return Tally(end - first, piece.drawn, _clock(device) - start, counts, False, misfit)


def last_point(tallies: Mapping[float, Tally], min_ber: float, block_bits: int) -> float:
    """Return the SNR at which `min_ber` ends a curve, or infinity."""
    ends = (
        snr
        for snr, tally in tallies.items()
        if tally.complete and tally.errors[-1].bits < min_ber * tally.blocks * block_bits
    )
    return min(ends, default=float("inf"))


def _rows(sent: Transmission, rows: slice) -> Transmission:
    if rows == slice(0, len(sent.bits)):
        return sent
    bits, symbols, samples, taps, noise_var = sent
    if isinstance(taps, ChannelResponse):
        taps = ChannelResponse(taps.taps[rows])
    elif taps.dim() > 1:
        taps = taps[rows]
    return Transmission(bits[rows], symbols[rows], samples[rows], taps, noise_var[rows])


def hear(receiver: nn.Module, sent: Transmission) -> Any:
    with value_checks(False):
        return receiver(*arguments(receiver, sent))


def _estimate_errors(output: Any, sent: Transmission) -> list[float]:
    """Return for each pass the sum over the blocks of ‖ĥ - h‖², if the channel was estimated."""
    estimates = getattr(output, "estimates", ())
    return [float(estimate_error(one.taps, sent.taps).sum()) for one in estimates]


def information_llr(name: str, output: Any, sent: Transmission) -> Tensor:
    """Return the information bits' LLRs [B, passes, info_bits] in a receiver's output."""
    llr = getattr(output, "llr", output)
    if isinstance(llr, Tensor) and llr.is_floating_point() and llr.dim() in (2, 3):
        passes = llr[:, None] if llr.dim() == 2 else llr
        if passes.shape[::2] == sent.bits.shape and passes.shape[1]:
            return passes
    blocks, bits = sent.bits.shape
    found = f"{llr.dtype} {shape(llr)}" if isinstance(llr, Tensor) else type(llr).__name__
    raise InputError(
        f"{name} must return a Reception, or the information bits' LLRs [{blocks}, {bits}] or "
        f"[{blocks}, passes, {bits}], got {found}; put an equalizer into a TurboReceiver"
    )


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
