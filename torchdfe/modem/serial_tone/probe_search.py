"""Joins a transmission without its preamble: for late entry, and after the signal was lost.

First the probes' short cycle gives the time and a coarse frequency. Then each mode, at each place
in its frame, predicts the signs and symbols of the probes, until one guess leads all others.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdfe.modem.front_end import OVERSAMPLING, Stream, phasors
from torchdfe.modem.serial_tone.acquisition import MAX_MISTUNING, MAX_OFFSET
from torchdfe.modem.serial_tone.carrier import MAX_DRIFT
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.probes import REACH, probes_of
from torchdfe.modem.waveform import Waveform

SPAN = 2400  #: symbols in which the cycle is looked for
SHORT_SLIP, LONGEST_SLIP = 120, 2520  #: in symbols: 50 ms and a good second at 2400 Bd
_LONGEST_CYCLE, _MARGIN = 600, 64  # symbols
_FALSE_ALARM = 1e-8  # for each time and frequency, in white noise
_UNUSUAL = 0.8  # a factor on the evidence for an unexpected frequency, drift or sideband
_RARER = 0.97  # the same at late entry: a chirp's ridge has 0.8 of its peak, 150 Hz away
# In probes that agree: the lead that ends the comparison; the least one; and the head start of the
# mode that was lost, which doubles near its old timing.
_SURE, _LEAST, _EXPECTED = 6.0, 1.0, 1.2
_FITTED, _STEADY = 32, 2.0  # probes that give the frequency; nats for one that has not stepped


class _Pattern(NamedTuple):
    """A mode's probes. Each is one of the waveform's few words, times a sign."""

    period: int  #: in symbols
    starts: np.ndarray
    words: np.ndarray
    signs: np.ndarray


class _Cycle(NamedTuple):
    """Evenly spaced words, which most probes of some modes repeat."""

    spacing: int
    words: tuple[int, ...]


class _Hit(NamedTuple):
    share: float  #: of the power, over its threshold
    cycle: _Cycle
    lock: Lock  #: its `found_at` is a start of the cycle
    lags: np.ndarray  #: of the paths and their neighbours, in symbols


class _Guess(NamedTuple):
    mode: str
    start: int  #: of its pattern
    times: np.ndarray  #: of the probes, [n]
    words: np.ndarray
    turns: np.ndarray  #: of the phase from each probe to the next, [n - 1]
    agreed: np.ndarray  #: up to 1 where a turn repeats the last, [n - 2]


class ProbeSearch:
    """Knows the probes of all modes of a waveform, as far as they have a short cycle."""

    def __init__(self, waveform: Waveform) -> None:
        self.rolloff, self.words = waveform.rolloff, list[np.ndarray]()
        self.cycles: dict[_Cycle, dict[str, _Pattern]] = {}
        numbers: dict[bytes, int] = {}
        for mode in waveform.modes:
            layout = ModeLayout(waveform, mode)
            starts, symbols = probes_of(np.tile(layout.known, 3))
            is_own = (starts >= len(layout.known)) & (starts < len(layout.known) + layout.repeat)
            starts, symbols, words = starts[is_own] - len(layout.known), symbols[is_own], []
            for word in symbols * symbols[:, :1].conj():
                words.append(numbers.setdefault((word.round(3) + 0).tobytes(), len(numbers)))
                self.words += [word.astype(np.complex64)] * (len(numbers) - len(self.words))
            pattern = _Pattern(layout.repeat, starts, np.array(words), symbols[:, 0])
            if cycle := _cycle_of(pattern):
                self.cycles.setdefault(cycle, {})[mode] = pattern

    def find(
        self, stream: Stream, position: int, since: float, until: float, lost: Lock | None
    ) -> Lock | None:
        """Look at `SPAN` symbols from `position`, for a signal within `since` and `until`."""
        window = Lock("", position, 0, 0, False, since=since, until=until)
        count = (SPAN + _LONGEST_CYCLE + 2 * _MARGIN) * OVERSAMPLING
        baseband = window.filtered(stream, position - _MARGIN * OVERSAMPLING, count, self.rolloff)
        hits = [self._cycle_in(baseband[::2], cycle, window, lost) for cycle in self.cycles]
        best = max(hits, key=lambda hit: hit.share, default=None)
        return self._identify(stream, best, lost) if best and best.share > 1 else None

    def _cycle_in(
        self, baseband: np.ndarray, cycle: _Cycle, window: Lock, lost: Lock | None
    ) -> _Hit:
        """`baseband` has two samples a symbol. The probes' powers add up, as they may fade."""
        from scipy.special import gammainccinv

        size, period = len(self.words[cycle.words[0]]), cycle.spacing * len(cycle.words)
        reach, count = round(4 * size * MAX_MISTUNING), SPAN // period
        offsets = np.arange(-reach, reach + 1) / (4 * size)
        tones, times = phasors(np.outer(np.arange(size), -offsets)), 2 * (period + 2 * REACH)
        windows = sliding_window_view(baseband[2 * (_MARGIN - REACH) :], 2 * size)[:, ::2]
        energies = np.zeros((count, times, 2 * len(offsets)), np.float32)
        for index, word in enumerate(self.words[x][:, None] for x in cycle.words):
            firsts = 2 * (index * cycle.spacing + period * np.arange(count))
            bank = np.c_[word.conj() * tones, word * tones.conj()]
            energies += np.abs(windows[firsts[:, None] + np.arange(times)] @ bank) ** 2
        probes = count * len(cycle.words)
        power = np.mean(np.abs(baseband[2 * _MARGIN :][: 2 * SPAN]) ** 2) + 1e-30
        shares = energies.sum(0) / (power * size * gammainccinv(probes, _FALSE_ALARM))

        usual = lost or window
        is_usual = np.abs(offsets - usual.frequency) <= (1 / size / 2 if lost else MAX_OFFSET)
        is_usual = np.r_[is_usual & (not usual.is_mirrored), is_usual & usual.is_mirrored]
        inner = (shares * np.where(is_usual, 1, _UNUSUAL if lost else _RARER))[
            2 * REACH : -2 * REACH
        ]
        time, column = map(int, np.unravel_index(inner.argmax(), inner.shape))
        profile = shares[time : time + 4 * REACH + 1 : 2, column]
        profile = profile - np.median(profile)
        profile[:2] = profile[-2:] = 0  # a probe of period 16 has its sidelobes there
        is_near = np.convolve(profile > 0.3 * profile.max(), np.ones(3), "same") > 0
        clearest = int(energies[:, time + 2 * REACH, column].argmax())
        lock = window._replace(
            found_at=window.found_at + (time + 2 * period * clearest) * OVERSAMPLING // 2,
            frequency=float(offsets[column % len(offsets)]),
            is_mirrored=column >= len(offsets),
        )
        return _Hit(float(inner.max()), cycle, lock, np.flatnonzero(is_near) - REACH)

    def _identify(self, stream: Stream, hit: _Hit, lost: Lock | None) -> Lock | None:
        """Find the mode and the place in its frame. Times are symbols from the first one read."""
        lock, patterns, spacing = hit.lock, self.cycles[hit.cycle], hit.cycle.spacing
        before = int(lock.found_at - lock.since) // OVERSAMPLING // spacing + 1
        after = max(2 * SPAN, min(2 * max(x.period for x in patterns.values()), 10 * SPAN))
        zero = (before + 1) * spacing + SPAN // 8
        first, count = lock.found_at - zero * OVERSAMPLING, (zero + after + SPAN) * OVERSAMPLING
        baseband = lock.filtered(stream, first, count, self.rolloff)[::OVERSAMPLING]
        guesses = list(self._guesses(baseband, hit, zero, np.arange(-before, after // spacing)))

        slips = np.full(len(guesses), np.inf)
        if lost and lost.mode in patterns:
            period, late = patterns[lost.mode].period, (first - lost.start) / OVERSAMPLING
            starts = np.array([x.start if x.mode == lost.mode else np.nan for x in guesses])
            slips = np.nan_to_num(
                abs((starts + late + period / 2) % period - period / 2), nan=np.inf
            )
        if not (choice := _choose(np.stack([x.agreed for x in guesses]), slips, before + 2)):
            return None
        (mode, start, times, words, turns, agreed), last = guesses[choice[0]], choice[1]
        onset = int(np.r_[0, np.cumsum(agreed[:before] - 0.1)].argmin())
        if not _has_rare_words(words[onset : last + 3], turns[onset : last + 2], hit.cycle):
            return None

        own = slice(onset, min(onset + _FITTED, len(turns)))
        regular = (turns * (np.diff(times) == spacing))[own]
        probes = [self.words[word] for word in words[own]]
        expected = lost.frequency - lock.frequency if lost else None
        offset = _frequency(baseband, times[own], probes, regular, spacing, hit.lags, expected)
        since = max(int(lock.since - first) // OVERSAMPLING, times[onset] - spacing)
        start = since - (since - start) % patterns[mode].period
        return lock._replace(
            mode=mode,
            start=float(first + start * OVERSAMPLING),
            frequency=lock.frequency + offset,
            is_first=False,
            since=float(first + since * OVERSAMPLING),
            until=np.inf,
        )

    def _guesses(
        self, baseband: np.ndarray, hit: _Hit, zero: int, steps: np.ndarray
    ) -> Iterator[_Guess]:
        """Yield each way for a mode to begin a cycle at time `zero`, over the probes `steps` on."""
        size = len(self.words[hit.cycle.words[0]])
        energy = np.convolve(np.abs(baseband) ** 2, np.ones(2 * size, np.float32), "same") / 2
        scale = 1 / np.sqrt(energy[size // 2 :] + 1e-3 * energy.mean() + 1e-30)
        echoes = functools.cache(lambda word: np.correlate(baseband, self.words[word]))
        unsigned = {}  # modes that differ only in their signs share these turns
        for mode, pattern in self.cycles[hit.cycle].items():
            places = np.flatnonzero(pattern.words == hit.cycle.words[0])
            laps, index = np.divmod(places[:, None] + steps, len(pattern.starts))
            starts = zero - pattern.starts[places]
            times = starts[:, None] + pattern.starts[index] + laps * pattern.period
            if (key := (pattern.starts.tobytes(), pattern.words.tobytes())) not in unsigned:
                words, rows = np.unique(pattern.words, return_inverse=True)
                table = np.stack([echoes(word) for word in words.tolist()])
                table *= scale[: table.shape[1]]
                at = (rows[index] * table.shape[1] + times)[..., None] + hit.lags
                found = table.take(at, mode="clip")
                unsigned[key] = (found[:, 1:] * found[:, :-1].conj()).sum(2)
            signs = pattern.signs[index].astype(np.complex64)
            turns = unsigned[key] * signs[:, 1:].conj() * signs[:, :-1]
            agreed = _agreement(turns, np.diff(times), len(hit.lags)) / size
            modes = itertools.repeat(mode)
            yield from map(_Guess, modes, starts, times, pattern.words[index], turns, agreed)


def _choose(agreed: np.ndarray, slips: np.ndarray, earliest: int) -> tuple[int, int] | None:
    """Return the guess that leads, and the probe at which it does. Other modes slip infinitely."""
    evidence = agreed.cumsum(1)
    scores = evidence + _EXPECTED * (np.isfinite(slips) + 1.0 * (slips <= LONGEST_SLIP))[:, None]
    ranked = np.sort(np.r_[scores, np.zeros_like(scores[:1])], axis=0)
    leads = np.minimum(ranked[-1] - ranked[-2], _SURE)
    last = earliest + int(leads[earliest:].argmax())
    best = int(scores[:, last].argmax())
    if leads[last] < _LEAST:  # near a transmission's end, the smallest slip must do
        best, last = int(slips.argmin()), len(leads) - 1
        if slips[best] > SHORT_SLIP or scores[best, last] < ranked[-1, last] - _LEAST:
            return None
    return (best, last) if evidence[best, last] >= _LEAST else None


def _has_rare_words(words: np.ndarray, turns: np.ndarray, cycle: _Cycle) -> bool:
    """Another signal may share the cycle, as that of 75 bit/s does."""
    sizes, inner = np.abs(turns), words[1:-1]
    weaker = np.minimum(sizes[1:], sizes[:-1])
    rare = set(inner.tolist()) - set(cycle.words)
    return all(weaker[inner == word].mean() > 0.35 * sizes.mean() for word in rare)


def _cycle_of(pattern: _Pattern) -> _Cycle | None:
    gaps = np.diff(pattern.starts, append=pattern.starts[0] + pattern.period)
    spacing = int(np.median(gaps))
    for count in range(1, min(_LONGEST_CYCLE // spacing, len(gaps)) + 1):
        if np.mean((pattern.words == np.roll(pattern.words, -count)) & (gaps == spacing)) > 0.8:
            return _Cycle(spacing, tuple(pattern.words[:count].tolist()))
    return None


def _agreement(turns: np.ndarray, gaps: np.ndarray, lags: int) -> np.ndarray:
    """Return how well each turn of the phase repeats the last. No offset or drift changes that."""
    products = turns[:, 1:] * turns[:, :-1].conj()
    sizes = np.sqrt(np.abs(products)) + 1e-9
    agreed = np.where(np.diff(gaps) == 0, products.real / sizes, sizes)
    return np.where(sizes > 1.5 * np.sqrt(lags), agreed, 0)  # less is noise


def _frequency(
    baseband: np.ndarray,
    times: np.ndarray,
    words: list[np.ndarray],
    turns: np.ndarray,
    spacing: int,
    lags: np.ndarray,
    expected: float | None,
) -> float:
    """Return the offset at the first probe. The turns leave whole cycles open, for a fit."""
    steps = np.arange(len(turns))
    reach = int(MAX_DRIFT * spacing**2 * 4 * len(turns))
    drifts = np.arange(-reach, reach + 1) / (4 * len(turns))  # in cycles a probe, each probe
    sums = phasors(-np.outer(drifts, steps)) @ turns
    best = (np.abs(sums) * np.where(drifts, _UNUSUAL, 1)).argmax()
    track = (np.angle(sums[best]) / (2 * np.pi) + drifts[best] * steps) / spacing
    size, lags = len(words[0]), np.unique(lags[:, None] + [-1, 0, 1])
    reach, places = spacing // size // 2 + 1, np.arange(lags[0], lags[-1] + size)
    aliases, shifts = np.arange(-reach, reach + 1) / spacing, places[:, None] - lags
    # The data beside a probe is noise to the fit.
    weights = (0.05 + ((shifts < 0) | (shifts >= size)).mean(1)) ** -0.5
    nats = np.zeros(len(aliases))
    if expected is not None:
        nats += _STEADY * (np.abs(track[0] + aliases - expected) < 0.15 / spacing)
    for index in np.flatnonzero(np.abs(turns) > 0.3 * np.abs(turns).max()):
        delayed = np.pad(words[index], len(places))[len(places) + shifts]
        basis = np.linalg.qr(delayed * weights[:, None])[0]
        samples = baseband.take(times[index] + places, mode="clip") * weights
        turned = samples * phasors(-np.outer(track[index] + aliases, places))
        fitted = (np.abs(turned @ basis.conj()) ** 2).sum(1)
        # Each probe has a noise level of its own, since one may be cut off.
        nats -= size * np.log(1.001 - fitted / (np.sum(np.abs(samples) ** 2) + 1e-30))
    return float(track[0] + aliases[nats.argmax()])
