"""Finds a preamble in time and frequency, and reads the mode from it.

The search correlates pieces of the sync symbols, short against the fading, and adds their powers.
Every measure is a share of the received power, so no level needs to be known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torchdfe.errors import InputError, check_count, check_number
from torchdfe.modem.front_end import OVERSAMPLING, Stream, matched
from torchdfe.modem.serial_tone.layout import symbols_of
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.waveform import Waveform

# In cycles a symbol: the usual offsets, and all that are searched. 100 and 300 Hz at 2400 Bd.
MAX_OFFSET, MAX_MISTUNING = 1 / 24, 1 / 8
_PIECE, _HOP = 96, 32  # symbols
_SEARCHED = 4096  # symbols at a time
_COMPARED = 1440  # symbols of a preamble, at most
_ECHO = 16  # symbols on each side of the strongest path
_FALSE_ALARM = 2e-12  # for each time and frequency, in white noise
_CLOSE, _RIVALS = 14.0, 32  # a score so near the best keeps a choice open; and how many
_MARGIN = 64  # symbols, for the filter and the echoes


class _Found(NamedTuple):
    position: int
    shares: np.ndarray  #: of the power, for each tuning and half symbol from there
    tunings: list[tuple[float, bool]]  #: the frequency, and whether the spectrum is mirrored


class Acquisition:
    def __init__(self, waveform: Waveform) -> None:
        from scipy import fft
        from scipy.special import gammainccinv

        if not waveform.modes or isinstance(waveform.modes, str):
            raise InputError(f"{type(waveform).__name__} must list the names of its modes")
        self.rolloff = check_number("rolloff", waveform.rolloff, 0, 1)
        modes = (*waveform.modes, *waveform.unsupported)
        preambles = {
            mode: np.sign(symbols_of("preamble", waveform.preamble(mode))) for mode in modes
        }
        if len({x[:_COMPARED].tobytes() for x in preambles.values()}) < len(preambles):
            raise InputError(
                f"two modes of {waveform.name} cannot be told apart: their preambles must differ "
                f"within {_COMPARED} symbols"
            )
        shortest = min(map(len, preambles.values()))
        size = check_count("sync_length", waveform.sync_length, 64, min(shortest, _SEARCHED // 4))
        self.sync = preambles[modes[0]][:size]
        # What may follow the sync symbols: a mode, and the rest of its preamble.
        self.choices, rests = [], []
        for mode, preamble in preambles.items():
            places = np.flatnonzero(np.abs(np.correlate(preamble, self.sync)) > size - 1e-3)
            if 0 not in places:
                raise InputError(f"the preambles of {waveform.name} differ within sync_length")
            self.choices += [(mode, len(preamble) - int(at)) for at in places]
            rests += [preamble[at : at + _COMPARED] for at in places]
        self.span = -(-max(*map(len, rests), _PIECE) // _HOP) * _HOP
        self.rests = np.stack([np.pad(x, (0, self.span - len(x))) for x in rests])

        self.pieces = pieces = np.array_split(np.arange(size), -(-size // (_PIECE + _HOP)))
        spread = np.zeros((len(pieces), 2 * _SEARCHED), np.complex64)
        for row, piece in zip(spread, pieces, strict=True):
            row[2 * piece] = self.sync[piece] / np.sqrt(len(piece))
        self.spectra = torch.from_numpy(fft.fft(spread).conj())
        self.step = _SEARCHED // (2 * len(pieces[0]))  # in bins
        self.threshold = gammainccinv(len(pieces), _FALSE_ALARM) / size
        self.window = 4 * size  # in half symbols; a part of the sync may match earlier
        self.stride = (2 * (_SEARCHED - size) + 1 - self.window) * OVERSAMPLING // 2

    def first(self, stream: Stream, position: int) -> list[Lock]:
        """Return the likely readings of the first preamble within a `stride` from `position`."""
        shifts = np.arange(-self._bins(MAX_MISTUNING), self._bins(MAX_MISTUNING) + 1)
        found = self._search(stream, position, shifts, (False, True))
        return self._first(stream, found, self.threshold, lambda _: False)

    def interruption(
        self, stream: Stream, start: int, stop: int, lock: Lock, is_own: Callable[[int], bool]
    ) -> int | None:
        """Return the sample of a preamble so clear that a transmission may be given up for it."""
        usual = np.arange(-self._bins(MAX_OFFSET), self._bins(MAX_OFFSET) + 1)
        shifts = np.union1d(usual, usual + self._bins(lock.frequency))
        for position in range(start, stop, self.stride):
            found = self._search(stream, position, shifts, (lock.is_mirrored,))
            if readings := self._first(stream, found, 2 * self.threshold, is_own):
                return readings[0].found_at
        return None

    def _bins(self, frequency: float) -> int:
        return round(frequency * _SEARCHED / self.step)

    def _first(
        self, stream: Stream, found: _Found, threshold: float, is_own: Callable[[int], bool]
    ) -> list[Lock]:
        shares = found.shares.max(0)
        hits = np.flatnonzero(shares[: -self.window] > threshold)
        while len(hits):
            best = int(hits[0] + shares[hits[0] : hits[0] + self.window].argmax())
            found_at = found.position + best * OVERSAMPLING // 2
            tuning = found.tunings[found.shares[:, best].argmax()]
            if not is_own(found_at) and (
                readings := self._read(stream, Lock("", found_at, 0, *tuning))
            ):
                return readings
            hits = hits[hits >= hits[0] + self.window]
        return []

    def _search(
        self, stream: Stream, position: int, shifts: np.ndarray, mirrors: tuple[bool, ...]
    ) -> _Found:
        baseband = matched(stream.read(position, _SEARCHED * OVERSAMPLING), self.rolloff)
        baseband, size = baseband[:: OVERSAMPLING // 2], 2 * len(self.sync)
        total = np.cumsum(np.r_[0, np.abs(baseband) ** 2], dtype=np.float64)
        # The floor keeps rounding in silence from passing.
        power = (total[size:] - total[:-size]) / 2 + 1e-9 * total[-1] + 1e-30
        energies = torch.empty(len(mirrors) * len(shifts), len(baseband))
        tunings: list[tuple[float, bool]] = []
        for is_mirrored in mirrors:
            spectrum = torch.fft.fft(torch.from_numpy(baseband.conj() if is_mirrored else baseband))
            for shift in (self.step * shifts).tolist():
                parts = torch.view_as_real(torch.fft.ifft(spectrum.roll(-shift) * self.spectra))
                parts = parts.square_().sum(0)
                torch.add(parts[:, 0], parts[:, 1], out=energies[len(tunings)])
                tunings.append((shift / _SEARCHED, is_mirrored))
        shares = energies.numpy()[:, : len(power)] / power.astype(np.float32)
        return _Found(position, shares, tunings)

    def _read(self, stream: Stream, lock: Lock) -> list[Lock]:
        """Choose among the preambles, and refine the frequency on the one chosen."""
        first, count = (
            lock.found_at - _MARGIN * OVERSAMPLING,
            (self.span + 2 * _MARGIN) * OVERSAMPLING,
        )
        baseband = lock.filtered(stream, first, count, self.rolloff)[::OVERSAMPLING]
        lagged = sliding_window_view(baseband[_MARGIN - _ECHO :], self.span)[: 2 * _ECHO + 1]
        power = np.mean(np.abs(lagged[_ECHO, : len(self.sync)]) ** 2) + 1e-30
        if self._spread_power(lagged[_ECHO, : len(self.sync)]) < power * self.threshold / 2:
            return []
        profile = (np.abs(_pieces(lagged[:, : len(self.sync)] * self.sync.conj())) ** 2).sum(1)
        paths = lagged[np.argsort(-profile)[: min((profile > profile.max() / 4).sum(), 4)]]

        sizes = np.maximum(_pieces(np.abs(self.rests)), 1)
        fits = (np.abs(_pieces(paths[:, None] * self.rests.conj())) ** 2).sum(0) / sizes
        # Any symbols fit noise so well, and a longer preamble must gain nothing by that.
        chance = _pieces((np.abs(paths) ** 2).sum(0) * np.abs(self.rests)) / sizes
        scores = (fits - chance).sum(1) * _HOP / _PIECE / power
        order = np.argsort(-scores)[:_RIVALS]
        best = order[0]
        own = slice(max(len(self.sync) // _HOP - 2, 0), None)
        if fits[best, own].sum() < 3 * chance[best, own].sum():
            return []

        size = 1 << 15
        stripped = (paths * self.rests[best].conj())[:, : 2 * len(self.sync)]
        spectrum = (np.abs(np.fft.fft(stripped, size)) ** 2).sum(0)
        near = np.arange(-size // _PIECE, size // _PIECE)
        lock = lock._replace(frequency=float(lock.frequency + near[spectrum[near].argmax()] / size))
        rivals = [(*self.choices[i], scores[i]) for i in order if scores[i] > scores[best] - _CLOSE]
        return [
            lock._replace(mode=mode, start=lock.found_at + rest * OVERSAMPLING, score=float(score))
            for mode, rest, score in rivals
        ]

    def _spread_power(self, baseband: np.ndarray) -> float:
        """Return the power that the sync symbols explain, without their best part.

        That one may be a probe, which recurs all through a transmission whose start was missed.
        """
        products, kept = baseband * self.sync.conj(), np.ones(len(baseband))
        best = np.abs(sliding_window_view(products, _HOP).sum(1)).argmax()
        kept[best : best + _HOP] = 0
        fits = [np.abs(products[x] @ kept[x]) ** 2 / kept[x].sum() for x in self.pieces]
        return float(sum(fits)) / len(baseband)


def _pieces(values: np.ndarray) -> np.ndarray:
    """Add up along the last axis, over windows that overlap."""
    hops = np.add.reduceat(values, np.arange(0, values.shape[-1], _HOP), axis=-1)
    return sliding_window_view(hops, min(_PIECE // _HOP, hops.shape[-1]), axis=-1).sum(-1)
