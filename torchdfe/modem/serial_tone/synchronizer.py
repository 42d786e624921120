"""Cuts a transmission into frames of one sample a symbol, free of carrier and clock errors."""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.front_end import OVERSAMPLING, Stream, interpolated, matched, phasors
from torchdfe.modem.serial_tone import carrier
from torchdfe.modem.serial_tone.blanker import erased
from torchdfe.modem.serial_tone.clock import MAX_CLOCK_ERROR, Clock
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.probes import GROUP, Probes

MARGIN = 128  # symbols that are read around a frame
_AHEAD = 14 * GROUP  # symbols past a frame, which tell a fade from the end
_COMPARED = 12_000  # symbols
_TAILS = 4  # taps on each side of the paths
# In cycles a symbol: a misfit that the channel tracker takes up; and an offset that bends the
# probes' correlation.
_SLIGHT, _BENDING = 4e-5, 6e-4
_ENOUGH = 0.45  # the share of a block that may still decode
_LASTING, _CHANGED = 8, 0.5  # groups; and a distance over the powers, which is 1 for a loss
_CLOCK_RANGE = -2 * MAX_CLOCK_ERROR, 2 * MAX_CLOCK_ERROR


class FrameSamples(NamedTuple):
    """One frame with the known symbols before it. Times are samples of the stream."""

    samples: np.ndarray  #: [symbols + L - 1], with 0 for what is erased
    lock: Lock  #: from which it was cut
    first: int  #: the blocks before this one have mostly been missed
    blocks: int
    start: float  #: of block 0
    end: float  #: of the signal, as far as is known
    period: float  #: samples of the stream for each symbol
    length: int  #: L
    times: np.ndarray  #: of the groups of probes, which go on past the frame
    frequencies: np.ndarray  #: the carrier's offset at those times, in cycles a symbol
    marks: np.ndarray  #: their `Sounding.marks`

    def frequency(self, time: float) -> float:
        return float(np.interp(time, self.times, self.frequencies))


@functools.lru_cache(4)
def _probes(layout: ModeLayout, lead: int) -> Probes:
    ahead = np.resize(layout.known, len(layout.known) + _AHEAD)
    return Probes(np.r_[layout.leads[lead], ahead])


def probe_score(stream: Stream, layout: ModeLayout, lock: Lock) -> float:
    """Return what the first probes add to the score of a preamble that a fade has left in doubt."""
    probes = Probes(np.resize(layout.known, _COMPARED))
    first, count = int(lock.start) - MARGIN * OVERSAMPLING, (_COMPARED + 2 * MARGIN) * OVERSAMPLING
    filtered = lock.filtered(stream, first, count, layout.waveform.rolloff)
    return probes.score(probes.sound(filtered, MARGIN * OVERSAMPLING, OVERSAMPLING))


def cuts(stream: Stream, layout: ModeLayout, lock: Lock) -> Iterator[FrameSamples]:
    """Yield frames for as long as their probes are heard. The last may have no blocks."""
    size = len(layout.known)
    while lock.since - lock.start > (size - (1 - _ENOUGH) * layout.block_size) * lock.period:
        lock = lock._replace(
            start=lock.start + size * lock.period, block=lock.block + layout.blocks
        )
    while True:
        start, period, clock = lock.start, lock.period, copy.copy(lock.clock) or Clock()
        probes = _probes(layout, layout.lead(lock.is_first))
        lead = len(layout.leads[layout.lead(lock.is_first)])
        first = int(start) - (lead + MARGIN) * OVERSAMPLING
        baseband = lock.read(stream, first, int((lead + size + _AHEAD + 2 * MARGIN) * period))
        origin, times = start - first - lead * period, probes.times - lead
        missed = max((lock.since - start) / period, -lead)
        # The carrier is a frequency for each symbol of `grid`, where 0 is the frame's first.
        grid = np.arange(len(baseband) // OVERSAMPLING + 1) - float(lead + MARGIN)
        curve, marks = lock.frequency + lock.drift * grid, np.empty(0)
        for is_last in (False, True):
            filtered = matched(baseband * _unwinding(curve, len(baseband)), layout.waveform.rolloff)
            sounding = probes.sound(filtered, origin, period)
            present = probes.present(sounding, int(np.searchsorted(times, missed)))
            if present.start == present.stop:
                yield _unheard(lock, max(start, lock.since))
                return
            marks = marks if is_last else sounding.marks
            found = carrier.frequencies(sounding.turns[present], _SLIGHT * probes.spacing)
            rest = _extended(grid, times[present] - probes.spacing / 2, found / probes.spacing)
            curve = curve + rest
            if is_last or np.abs(found).max() < _BENDING * probes.spacing:
                break

        last = int(origin + probes.times[present.stop - 1] * period)
        end = times[present.stop - 1] + GROUP * (0.5 + _ends_erased(baseband, last))
        skipped = int(max(missed, 0) / layout.block_size + _ENOUGH)
        blocks = min(int(end / layout.block_size + 1 - _ENOUGH), layout.blocks)
        if blocks <= skipped:
            yield _unheard(
                lock._replace(frequency=np.interp(end, grid, curve)), start + end * period
            )
            return
        late, rate = clock.follow(sounding.profiles[present], times[present])
        start, period = start + late * OVERSAMPLING, period + rate * OVERSAMPLING
        period = OVERSAMPLING * (1 + np.clip(period / OVERSAMPLING - 1, *_CLOCK_RANGE))
        phase, profile = clock.best_phase()
        paths = probes.paths(profile)
        span = int(paths[-1] - paths[0]) + 1
        length = min(max(-(-(span + 2 * _TAILS) // 4) * 4, lock.taps), MAX_TRACKED_TAPS)

        symbols = np.arange(-lead, layout.frame(blocks).size + length - 1)
        places = start - first + period * (symbols + phase + paths[0] - (length - span) // 2)
        unwound = np.interp(places / OVERSAMPLING, np.arange(len(grid)), -np.cumsum(rest))
        samples = interpolated(filtered, places) * phasors(unwound)
        if not baseband.all():
            samples[erased(baseband).take(np.rint(places).astype(np.intp), mode="clip")] = 0
        if not samples.any():
            yield _unheard(lock, start + end * period)
            return
        times, marks = times[present.start :], marks[present.start :]
        yield FrameSamples(
            *(samples, lock, skipped, blocks, start, start + min(end, size) * period, period),
            *(length, start + times * period, np.interp(times, grid, curve), marks),
        )
        if blocks < layout.blocks:
            return

        centre = phase + (paths[0] + paths[-1]) / 2
        clock.advance(size, centre)
        frequency, before = np.interp([size, size - GROUP], grid, curve)
        lock = lock._replace(
            start=start + (size + centre) * period,
            frequency=frequency,
            is_first=False,
            block=lock.block + blocks,
            period=period,
            drift=np.clip((frequency - before) / GROUP, -carrier.MAX_DRIFT, carrier.MAX_DRIFT),
            clock=clock,
        )


def _ends_erased(baseband: np.ndarray, last: int) -> bool:
    """Return whether the signal goes on for a group after the `last` probe, into an erasure."""
    group = GROUP * OVERSAMPLING
    before, after = np.abs(baseband[max(last - group, 0) : last]), np.abs(baseband[last:][:group])
    return bool(after.sum() > 0.6 * before.sum() and not after[-group // 8 :].all())


def _unheard(lock: Lock, end: float) -> FrameSamples:
    none, times, frequencies = np.empty(0), np.array([end]), np.array([lock.frequency])
    return FrameSamples(none, lock, 0, 0, lock.start, end, lock.period, 0, times, frequencies, none)


def changes(cut: FrameSamples) -> list[tuple[float, bool]]:
    """Return where the probes vanish or change, and whether they change at a stroke.

    Fading moves their delays and their frequency too, but not both abruptly and for good.
    """
    from scipy.signal import find_peaks

    marks = np.where(np.abs(cut.marks) > 0.1, cut.marks, 0)  # less is the data's sidelobes
    total = np.cumsum(np.r_[np.zeros_like(marks[:1]), marks], axis=0)
    edges = np.arange(1, len(marks))

    def compared(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distance of the means on both sides of each edge, and their powers."""
        early, late = np.maximum(edges - count, 0), np.minimum(edges + count, len(marks))
        before, after = ((total[x] - total[edges]) / (x - edges)[:, None] for x in (early, late))
        distance, *powers = ((np.abs(x) ** 2).sum(1) for x in (before - after, before, after))
        return distance, *powers

    distance, before, after = compared(_LASTING)
    near, *powers = compared(2)
    share, near_share = distance / (before + after + 1e-9), near / (sum(powers) + 1e-9)
    is_change = (np.minimum(share, near_share) > _CHANGED) & (before > 0.3 * after)
    peaks = find_peaks(np.r_[0, (distance + near) * is_change, 0], distance=_LASTING)[0] - 1
    is_abrupt = (after > 0.3 * before) & (np.minimum(*powers) > 0.2 * before)
    times = (cut.times[:-1] + cut.times[1:]) / 2
    return [(float(times[i]), bool(is_abrupt[i])) for i in peaks]


def _unwinding(curve: np.ndarray, count: int) -> np.ndarray:
    """Return what undoes a frequency for each symbol, for `count` samples."""
    return phasors(np.cumsum(np.repeat(curve / -OVERSAMPLING, OVERSAMPLING)[:count]))


def _extended(grid: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate, and go straight on for one group past both ends."""
    if len(times) > 1:
        times = np.r_[2 * times[0] - times[1], times, 2 * times[-1] - times[-2]]
        values = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    return np.interp(grid, times, values)
