"""Follows one transmission through slips, steps of the carrier and silences."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.front_end import OVERSAMPLING, Stream
from torchdfe.modem.serial_tone.demodulator import Demodulated, Demodulator
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.probe_search import LONGEST_SLIP, SHORT_SLIP
from torchdfe.modem.serial_tone.probes import GROUP, REACH
from torchdfe.modem.serial_tone.search import Search
from torchdfe.modem.serial_tone.synchronizer import MARGIN, FrameSamples, changes, cuts

OVERLAID = 0.6  #: the share of a last block that the next preamble may have taken
# Expected BERs: a block above these is worth a look at the signal, or may lie in the wrong place.
_SPOILT, _GARBLED = 1e-5, 2e-3
_PATIENCE = 72_000 * OVERSAMPLING  # a transmission may be silent so long: 30 s at 2400 Bd
_SLIP, _SILENCE, _STEP = 12, 1200, 1.2e-3  # symbols, and cycles a symbol, that make a gap
_CLEAR = 6 * GROUP * OVERSAMPLING  # from a step, where the carrier's curve is not bent by it
_TRIES = 4  # places in a frame from which the signal is looked for
_MORE_TAPS, _GAIN = 16, 1.12  # to try; and by what factor they must raise the SNR


class Gap(NamedTuple):
    """Where a transmission was lost and found again."""

    seconds: float  #: from the recording's start
    cause: str  #: such as "slip of +10 ms", which the recording skips


class Stretch(NamedTuple):
    frame: Demodulated
    gap: Gap | None  #: the one before it
    is_broken: bool = False  #: whether the next frame may hold its last block too


class Follower:
    """Where blocks go wrong, it finds the signal anew, and receives each side on its own."""

    last_cut: FrameSamples  #: which may be ahead of the frames that have been received

    def __init__(self, stream: Stream, search: Search, demodulator: Demodulator) -> None:
        self.stream, self.search, self.demodulator = stream, search, demodulator
        self.layout = demodulator.layout
        self.longer_from = 0  # the block from which more taps are worth another try

    def frames(self, lock: Lock) -> Iterator[Stretch]:
        """Of a block that both sides of a break hold, the surer copy comes first."""
        stretches = self._stretches(lock)
        for one in stretches:
            while one.is_broken and (after := next(stretches, None)):
                head, tail = one.frame, after.frame
                shared = head.cut.lock.block + head.cut.blocks - 1 - tail.cut.lock.block
                is_shared = tail.cut.first <= shared < tail.cut.blocks
                if is_shared and tail.expected_bers[shared] < head.expected_bers[-1]:
                    head = head.up_to(head.cut.blocks - 1)
                yield one._replace(frame=head)
                one = after
            yield one

    def _stretches(self, first: Lock) -> Iterator[Stretch]:
        lock: Lock | None = first
        gap = None
        while lock:
            begun, lock = lock, None
            for frame in self._received(begun):
                cut = frame.cut
                spoilt = np.flatnonzero(frame.expected_bers > _SPOILT)
                # A block that was joined halfway has a reason to be.
                starts = cut.start + (spoilt + 0.1) * self.layout.block_size * cut.period
                if len(spoilt := spoilt[starts > cut.lock.since]):
                    if (blocks := self._before_preamble(cut, spoilt)) < cut.blocks:
                        if blocks > cut.first:
                            yield Stretch(self.demodulator.shortened(frame, blocks), gap)
                        return
                    if broken := self._break(frame):
                        yield Stretch(self._head(frame, broken[0]), gap, is_broken=True)
                        lost = cut, broken[0]
                        lock, gap = self._continued(*lost, broken[1])
                        break
                    if lock := self._lengthened(frame):
                        break
                yield Stretch(frame, gap)
                gap = None
            else:
                last, group = self.last_cut, GROUP * OVERSAMPLING
                found = self._find(last, max(last.end - group, begun.since + group), _PATIENCE)
                # A lock that gave no block does not end a gap.
                lost = lost if gap else (last, last.end)
                lock, gap = self._continued(*lost, found)

    def _received(self, lock: Lock, count: int | None = None) -> Iterator[Demodulated]:
        def remembered() -> Iterator[FrameSamples]:
            for cut in itertools.islice(cuts(self.stream, self.layout, lock), count):
                self.last_cut = cut
                if cut.blocks:
                    yield cut

        return self.demodulator.frames(remembered(), at_once=lock.is_first)

    def _before_preamble(self, cut: FrameSamples, spoilt: np.ndarray) -> int:
        """Return the blocks before another transmission, whose probes may pass for ours."""
        block = self.layout.block_size * cut.period
        earliest = cut.lock.start if cut.lock.is_first else cut.lock.since
        start = max(cut.start + (spoilt[0] - OVERLAID) * block, earliest)
        span = int(start), int(cut.start + (spoilt[-1] + 1) * block)
        is_own = functools.partial(self._is_due, cut)
        found_at = self.search.acquisition.interruption(self.stream, *span, cut.lock, is_own)
        return cut.blocks if found_at is None else int((found_at - cut.start) / block + 0.5)

    def _is_due(self, cut: FrameSamples, found_at: int) -> bool:
        """Return whether sync symbols found there are those that recur in the frames."""
        size, reach = len(self.layout.known), self.layout.waveform.sync_length + REACH
        late = (found_at - cut.start) / cut.period - self.layout.syncs
        return bool((np.abs((late + size / 2) % size - size / 2) < reach).any())

    def _break(self, frame: Demodulated) -> tuple[float, Lock] | None:
        """Return where the signal stops being what it was, and what it is from there on."""
        cut, block = frame.cut, self.layout.block_size * frame.cut.period
        places = changes(cut)[:_TRIES]
        # A slip by whole cycles of the probes changes nothing that they show.
        sound = np.flatnonzero(frame.expected_bers <= _GARBLED)
        garbled = max(sound[-1] + 1 if len(sound) else 0, cut.first)
        places += [(cut.start + garbled * block, False)] * int(garbled < cut.blocks)
        for time, is_abrupt in places:
            time = max(time, cut.lock.since + 2 * GROUP * OVERSAMPLING)
            found = self._find(cut, time, 1)
            # A fade may look abrupt too, but the blocks after it are sound.
            is_abrupt &= garbled < cut.blocks and cut.start + (garbled - 1) * block < time
            if not found:
                continue
            if is_abrupt or not self._is_same(cut, found) or self._cause(cut, time, found):
                return time, found
        return None

    def _find(self, cut: FrameSamples, time: float, patience: int) -> Lock | None:
        """Return the next signal, unless it is the start of another transmission."""
        lost = cut.lock._replace(start=cut.start, frequency=cut.frequency(time - _CLEAR))
        for position, readings in self.search.strides(self.stream, int(time), time, lost):
            if readings and not readings[0].is_first:
                return readings[0]
            if readings and self._is_due(cut, readings[0].found_at):
                size, found_at = len(self.layout.known) * cut.period, readings[0].found_at
                start = cut.start + math.ceil((found_at - cut.start) / size - 0.5) * size
                return Lock(lost.mode, found_at, start, lost.frequency, lost.is_mirrored)._replace(
                    is_first=False, since=max(time, found_at - MARGIN * OVERSAMPLING)
                )
            if readings or position - time + self.search.stride >= patience:
                break
        return None

    def _head(self, frame: Demodulated, time: float) -> Demodulated:
        """Return the blocks that begin before a break, from the surer of two receptions."""
        cut = frame.cut
        blocks = math.ceil((time - cut.start) / (self.layout.block_size * cut.period))
        versions = [frame.up_to(int(np.clip(blocks, 0, cut.blocks)))]
        # The break is known only to a group, and what follows it bends the carrier's curve.
        for until in (time, time - 1.5 * GROUP * OVERSAMPLING):
            if versions[-1].expected_bers[cut.first :].max(initial=0) > _SPOILT:
                versions += self._received(cut.lock._replace(until=until), 1)

        def sound_blocks(version: Demodulated) -> float:
            bers = version.expected_bers[cut.first :]
            return float(np.sum(1 / (1 + bers * self.layout.block_bits) + 0.5 - bers))

        best = max(versions, key=sound_blocks)
        return best._replace(cut=best.cut._replace(lock=best.cut.lock._replace(until=time)))

    def _lengthened(self, frame: Demodulated) -> Lock | None:
        """Return a lock with more taps, if they explain a part of what passed for noise."""
        lock, taps = frame.cut.lock, frame.cut.length + _MORE_TAPS
        layout = self.layout  # its shortest frame must hold enough pilots
        pilots = int(np.count_nonzero(layout.known[: layout.block_size]))
        pilots += min(len(lead) for lead in layout.leads)
        if lock.block < self.longer_from or taps > min(pilots // 2, MAX_TRACKED_TAPS):
            return None
        for longer in self._received(lock := lock._replace(taps=taps), 1):
            is_surer = longer.expected_bers.sum() < frame.expected_bers.sum()
            if is_surer and longer.esn0 > _GAIN * frame.esn0:
                return lock
        self.longer_from = 2 * (lock.block + self.layout.blocks)
        return None

    def _is_same(self, cut: FrameSamples, found: Lock) -> bool:
        return (found.mode, found.is_mirrored) == (cut.lock.mode, cut.lock.is_mirrored)

    def _slip(self, cut: FrameSamples, time: float, found: Lock) -> tuple[int, float]:
        """Return the blocks from the old frame to the new one, and the symbols that were skipped.

        The probes tell that only up to whole repeats. If those are short, a recorder has dropped
        samples rather than inserted any, unless there is a silence to hold them.
        """
        near = 3 * GROUP * OVERSAMPLING  # the break is often found late
        zeros = float(np.sum(self.stream.read(int(time) - 2 * near, 3 * near) == 0))
        repeat, silence = self.layout.repeat, max(found.since - time, zeros) / cut.period
        inserted = min(repeat / 2, max(silence + SHORT_SLIP, repeat - LONGEST_SLIP))
        # The new start was reckoned from `found_at` with the nominal clock.
        within = (found.found_at - found.start) / OVERSAMPLING
        elapsed = (found.found_at - cut.start) / cut.period - within
        repeats = math.ceil((elapsed - inserted) / repeat)
        is_off_beat = abs(elapsed - round(elapsed / repeat) * repeat) > _SLIP
        is_inserted = is_off_beat and repeat / 2 - GROUP < silence < LONGEST_SLIP + GROUP
        if is_inserted and repeat < LONGEST_SLIP:
            repeats = round((elapsed - silence) / repeat)
        blocks = repeats * repeat * self.layout.blocks // len(self.layout.known)
        return blocks, repeats * repeat - elapsed

    def _cause(self, cut: FrameSamples, time: float, found: Lock) -> str | None:
        """Return what plainly differs between the old lock and the new one."""
        baud, silence = self.layout.waveform.symbol_rate, (found.since - time) / cut.period
        slip = self._slip(cut, time, found)[1]
        step = max(abs(found.frequency - cut.frequency(time + x)) for x in (-_CLEAR, _CLEAR))
        repeat = 1e3 * self.layout.repeat / baud
        unsure = f" modulo {repeat:.0f} ms" * (self.layout.repeat < 2 * LONGEST_SLIP)
        causes = {
            f"silence of {silence / baud:.1f} s": silence > _SILENCE,
            f"slip of {1e3 * slip / baud:+.0f} ms{unsure}": abs(slip) > _SLIP,
        }
        named = " and ".join(itertools.compress(causes, causes.values()))
        return named or ("step of the carrier" if step > _STEP else None)

    def _continued(
        self, cut: FrameSamples, time: float, found: Lock | None
    ) -> tuple[Lock | None, Gap | None]:
        if not (found and self._is_same(cut, found)):
            return None, None
        block = cut.lock.block + self._slip(cut, time, found)[0]
        seconds = float(time) / OVERSAMPLING / self.layout.waveform.symbol_rate
        gap = Gap(seconds, self._cause(cut, time, found) or "jump of the timing or the carrier")
        return found._replace(block=block, taps=cut.lock.taps), gap
