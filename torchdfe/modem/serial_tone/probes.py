"""Correlates a piece of signal with its known symbols, probe by probe."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdfe.errors import InputError
from torchdfe.modem.front_end import OVERSAMPLING, phasors
from torchdfe.modem.serial_tone.layout import SHORTEST_PROBE

REACH = 16  # symbols of delay on each side
LAGS = np.arange(-REACH * OVERSAMPLING, REACH * OVERSAMPLING) / OVERSAMPLING
GROUP = 280  # symbols whose probes are judged together
_LONGEST = 32
_WINDOW = (2 * REACH + _LONGEST) * OVERSAMPLING
_FRACTIONS = 16
_ADVANCES = phasors(np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS * np.fft.fftfreq(_WINDOW))
_CHANCE = 2e-3  # that noise reaches the threshold, at one delay
_LONGEST_FADE = 12  # groups


class Sounding(NamedTuple):
    """What each group of probes shows."""

    profiles: np.ndarray  #: the share of the power at each of the `LAGS`, [groups, lags]
    turns: np.ndarray  #: its angle is the phase gained in `spacing` symbols, [groups]
    marks: np.ndarray  #: each delay's share of the power, with that angle, [groups, lags / 2]


def probes_of(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the runs of known symbols start, and their phasors [probes, size]."""
    edges = np.flatnonzero(np.diff(np.r_[0, known != 0, 0])).reshape(-1, 2)
    edges = edges[np.diff(edges)[:, 0] >= SHORTEST_PROBE]
    if len(edges) < 3:
        raise InputError(f"a waveform needs probes: {SHORTEST_PROBE} or more pilots in a row")
    size = min(int(np.median(np.diff(edges))), _LONGEST)
    # Both ends of a longer run keep the beat of the probes on their side.
    edges = edges[np.diff(edges)[:, 0] >= size]
    starts = np.unique(np.r_[edges[:, 0], edges[:, 1] - size])
    return starts, np.sign(known[starts[:, None] + np.arange(size)])


class Probes:
    """The runs of known symbols in `known`, which has 0 for the data."""

    def __init__(self, known: np.ndarray) -> None:
        from scipy import fft
        from scipy.special import gammainccinv

        self.starts, symbols = probes_of(known)
        size = symbols.shape[1]
        spread = np.zeros((len(symbols), _WINDOW), np.complex64)
        spread[:, : size * OVERSAMPLING : OVERSAMPLING] = symbols / size
        self.spectra, self.size = fft.fft(spread).conj(), size

        gaps = np.diff(self.starts, prepend=-GROUP)
        self.spacing = float(np.median(gaps))
        self.is_regular = gaps == self.spacing
        self.firsts = np.arange(0, len(gaps), max(round(GROUP / self.spacing), 1))
        self.counts = np.diff(self.firsts, append=len(gaps))
        self.times = np.add.reduceat(self.starts, self.firsts) / self.counts + size / 2
        self.thresholds = gammainccinv(self.counts, _CHANCE) / (self.counts * size)
        # The profile of one path: the probes' own sidelobes, and the data beside them.
        own = np.abs(fft.ifft(np.abs(fft.fft(symbols, 4 * REACH + size)) ** 2)) ** 2
        lags = np.arange(2 * REACH)
        self.sidelobes = (own.mean(0)[lags] + np.minimum(lags, size)) / size**2

    def sound(self, filtered: np.ndarray, origin: float, period: float) -> Sounding:
        """Symbol k of `known` is at sample origin + k·period of the matched filter's output."""
        from scipy import fft

        places = origin + period * self.starts - REACH * OVERSAMPLING
        whole = places.astype(np.intp)
        windows = sliding_window_view(filtered, _WINDOW)[whole]
        advances = _ADVANCES[np.rint((places - whole) * _FRACTIONS).astype(np.intp)]
        echoes = fft.ifft(fft.fft(windows) * self.spectra * advances)[:, : len(LAGS)]
        # Over the probe's own length, so that the silence beside a transmission does not count.
        total = np.cumsum(np.abs(windows[:, ::2]) ** 2, axis=1)
        power = (total[:, 2 * self.size :] - total[:, : -2 * self.size]).max(1) / (2 * self.size)
        power = np.add.reduceat(power, self.firsts)
        profiles = np.add.reduceat(np.abs(echoes) ** 2, self.firsts)
        power = power[:, None] + 1e-9 * power.max() + 1e-30

        # Each delay is weighed by its size, which leaves the paths.
        products = (echoes[:, ::2] * np.roll(echoes[:, ::2], 1, 0).conj()).astype(complex)
        sizes = np.abs(products)
        turns = (products * sizes).sum(1) / (np.linalg.norm(sizes, axis=1) + 1e-100)
        turns, marks = (
            np.add.reduceat(x, self.firsts)
            for x in (turns * self.is_regular, products * self.is_regular[:, None])
        )
        return Sounding(profiles / power, turns, marks / np.maximum(power, np.roll(power, 1)))

    def present(self, sounding: Sounding, first: int) -> slice:
        """Return the groups from `first` up to the end of the signal. A fade does not end it."""
        evidence = np.minimum(sounding.profiles.max(1) / self.thresholds - 1, 0.5)[first:]
        # Noise takes about a quarter from the total in each group, and a squelch must take no more.
        total = np.r_[0, np.cumsum(np.where(evidence < -0.75, -0.25, evidence))]
        lost = np.flatnonzero(np.maximum.accumulate(total) - total > _LONGEST_FADE / 4)
        return slice(first, first + int(total[: lost[0] if len(lost) else None].argmax()))

    def score(self, sounding: Sounding) -> float:
        """Return the symbols' worth of power that the probes explain, with their signs."""
        found = np.maximum(sounding.profiles.max(1) - self.thresholds, 0) * self.counts * self.size
        turns = np.sign(sounding.turns)
        agreement = (turns[1:] * turns[:-1].conj()).real
        return float(found.sum() + np.minimum(found[1:], found[:-1]) @ agreement)

    def paths(self, profile: np.ndarray) -> np.ndarray:
        """Return the delays of the paths in a profile [2·REACH] of whole symbols."""
        from scipy.linalg import toeplitz
        from scipy.optimize import nnls

        powers = nnls(np.c_[toeplitz(self.sidelobes), np.ones(len(profile))], profile)[0][:-1]
        return np.flatnonzero(powers >= 0.08 * powers.max()) - REACH
