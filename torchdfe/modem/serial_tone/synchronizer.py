"""Cuts a transmission into frames of one sample a symbol, free of carrier and clock errors."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.front_end import OVERSAMPLING, Stream, interpolated, matched, phasors
from torchdfe.modem.serial_tone import carrier
from torchdfe.modem.serial_tone.acquisition import Acquired
from torchdfe.modem.serial_tone.clock import MAX_CLOCK_ERROR, Clock
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.probes import GROUP, Probes

MARGIN = 128  # symbols that are read around a frame
_AHEAD = 14 * GROUP  # symbols past a frame, which tell a fade from the end
_COMPARED = 12_000  # symbols
_TAILS = 4  # taps on each side of the paths
# In cycles a symbol: a misfit that the channel tracker takes up; and an offset that bends the
# probes' correlation.
_SLIGHT, _BENDING = 4e-5, 6e-4
_MAX_DRIFT = 1e-6
_CLOCK_RANGE = -2 * MAX_CLOCK_ERROR, 2 * MAX_CLOCK_ERROR


class FrameSamples(NamedTuple):
    """One frame with the known symbols before it."""

    samples: np.ndarray  #: [symbols + L - 1]
    number: int  #: from 0
    blocks: int
    start: float  #: the stream's sample of the first block
    period: float  #: samples of the stream for each symbol
    frequencies: np.ndarray  #: the carrier's offset in each block, in cycles a symbol
    length: int  #: L


@functools.lru_cache(4)
def _probes(layout: ModeLayout, lead: int) -> Probes:
    ahead = np.resize(layout.known, len(layout.known) + _AHEAD)
    return Probes(np.r_[layout.leads[lead], ahead])


def probe_score(stream: Stream, layout: ModeLayout, acquired: Acquired) -> float:
    """Return what the first probes add to the score of a preamble that a fade has left in doubt."""
    probes = Probes(np.resize(layout.known, _COMPARED))
    count = (_COMPARED + 2 * MARGIN) * OVERSAMPLING
    baseband = stream.read(acquired.start - MARGIN * OVERSAMPLING, count)
    baseband *= phasors(-acquired.frequency / OVERSAMPLING * np.arange(count))
    filtered = matched(baseband, layout.waveform.rolloff)
    return probes.score(probes.sound(filtered, MARGIN * OVERSAMPLING, OVERSAMPLING))


def cuts(
    stream: Stream, layout: ModeLayout, acquired: Acquired, least_taps: int
) -> Iterator[FrameSamples]:
    """Yield frames for as long as their probes are heard."""
    start, period, clock = float(acquired.start), float(OVERSAMPLING), Clock()
    frequency, drift, size = acquired.frequency, 0.0, len(layout.known)
    for index in itertools.count():
        probes, lead = _probes(layout, layout.lead(index)), len(layout.leads[layout.lead(index)])
        first = int(start) - (lead + MARGIN) * OVERSAMPLING
        baseband = stream.read(first, int((lead + size + _AHEAD + 2 * MARGIN) * period))
        origin, times = start - first - lead * period, probes.times - lead
        # The carrier is a frequency for each symbol of `grid`, where 0 is the frame's first.
        grid = np.arange(len(baseband) // OVERSAMPLING + 1) - float(lead + MARGIN)
        curve = frequency + drift * grid
        for is_last in (False, True):
            filtered = matched(baseband * _unwinding(curve, len(baseband)), layout.waveform.rolloff)
            sounding = probes.sound(filtered, origin, period)
            heard = probes.heard(sounding)
            if not heard:
                return
            found = carrier.frequencies(sounding.turns[:heard], _SLIGHT * probes.spacing)
            rest = _extended(grid, times[:heard] - probes.spacing / 2, found / probes.spacing)
            curve = curve + rest
            if is_last or np.abs(found).max() < _BENDING * probes.spacing:
                break

        # Half a block may still decode.
        end = times[heard - 1] + GROUP / 2
        blocks = min(int(end / layout.block_size + 0.55), layout.blocks)
        if blocks < 1:
            return
        late, rate = clock.follow(sounding.profiles[:heard], times[:heard])
        start, period = start + late * OVERSAMPLING, period + rate * OVERSAMPLING
        period = OVERSAMPLING * (1 + np.clip(period / OVERSAMPLING - 1, *_CLOCK_RANGE))
        phase, profile = clock.best_phase()
        paths = probes.paths(profile)
        span = int(paths[-1] - paths[0]) + 1
        length = min(max(-(-(span + 2 * _TAILS) // 4) * 4, least_taps), MAX_TRACKED_TAPS)

        symbols = np.arange(-lead, layout.frame(blocks).size + length - 1)
        places = start - first + period * (symbols + phase + paths[0] - (length - span) // 2)
        unwound = np.interp(places / OVERSAMPLING, np.arange(len(grid)), -np.cumsum(rest))
        middles = (np.arange(blocks) + 0.5) * layout.block_size
        samples = interpolated(filtered, places) * phasors(unwound)
        yield FrameSamples(
            samples, index, blocks, start, period, np.interp(middles, grid, curve), length
        )
        if blocks < layout.blocks:
            return

        centre = phase + (paths[0] + paths[-1]) / 2
        clock.advance(size, centre)
        start += (size + centre) * period
        frequency, before = np.interp([size, size - GROUP], grid, curve)
        drift = np.clip((frequency - before) / GROUP, -_MAX_DRIFT, _MAX_DRIFT)


def _unwinding(curve: np.ndarray, count: int) -> np.ndarray:
    """Return what undoes a frequency for each symbol, for `count` samples."""
    return phasors(np.cumsum(np.repeat(curve / -OVERSAMPLING, OVERSAMPLING)[:count]))


def _extended(grid: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate, and go straight on for one group past both ends."""
    if len(times) > 1:
        times = np.r_[2 * times[0] - times[1], times, 2 * times[-1] - times[-2]]
        values = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    return np.interp(grid, times, values)
