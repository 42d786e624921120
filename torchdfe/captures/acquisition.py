"""Finds where a piece of the samples lies in the sent symbols, by correlation."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdfe.captures.resampling import Curve, Resampler, Track, filtered, whitener

MAX_CARRIER = 0.04  # cycles a symbol
# The first length bears a clock that is far off. The second finds a weak or widely spread signal.
_PROBES = (768, 4096)
_WINDOW = 1 << 17  # delays that are searched at once
_MARGIN = 9.0  # nats over the largest peak that chance would give


class Hit(NamedTuple):
    track: Track  #: of symbols that are counted as in the sent file
    start: int  #: the symbols on which it was found
    stop: int
    is_conjugated: bool


def hits(source: Resampler, symbols: np.ndarray) -> Iterator[Hit]:
    """Yield the likely places, those of small delays first. The symbols are taken to repeat."""
    count, period = int(source.recording.size / source.per_symbol), len(symbols)
    nominal = Track(Curve(0.0, source.per_symbol))
    windows = -(-period // _WINDOW)
    for size in sorted({min(size, count // 2) for size in _PROBES}):
        # One probe must fall within the symbols, even if they are sent once amid silence.
        stride = max(min(period // 2, count // 4), size // 2)
        places = np.linspace(0, count - size, -(-(count - size) // stride) + 1).astype(int)
        # The long probe costs many times as much, so it looks only at the nearest delays.
        turns, last = (range(windows), None) if size <= _PROBES[0] else (range(1), 16)
        for turn, place in itertools.product(turns, np.roll(places, -1)[:last].tolist()):
            probe = _probe(source, nominal, place, size)
            width = min(period, _WINDOW)
            first = place - width // 2 + (turn + 1) // 2 * (-1) ** turn * _WINDOW
            window = symbols.take(np.arange(first, first + width + size - 1) % period)
            if peak := _peak(probe, window):
                delay, half, frequency, is_conjugated = peak
                start = (first + delay + size // 2) % period - size // 2
                time = Curve((place + half / 2 - start) * source.per_symbol, source.per_symbol)
                yield Hit(Track(time, Curve(0.0, frequency)), start, start + size, is_conjugated)


def found_again(source: Resampler, symbols: np.ndarray, track: Track, start: int) -> float:
    """Return by how many symbols the samples from symbol `start` on are ahead of `track`.

    That is 0 if they follow it, or match nowhere nearby.
    """
    size, width = _PROBES[0], min(len(symbols), _WINDOW)
    window = symbols.take(np.arange(width + size - 1) + start - width // 2, mode="wrap")
    peak = _peak(_probe(source, track, start, size), window)
    return peak[0] - width // 2 - peak[1] / 2 if peak else 0


def _probe(source: Resampler, track: Track, start: int, size: int) -> np.ndarray:
    probe = source(track, start, start + size)
    return filtered(probe - probe.mean(), whitener(probe - probe.mean()))


def _peak(probe: np.ndarray, symbols: np.ndarray) -> tuple[int, int, float, bool] | None:
    """Return the best delay, half symbol, frequency and conjugation, unless it is chance."""
    from scipy import fft

    size, is_complex = len(probe), np.iscomplexobj(probe)
    delays, symbols = len(symbols) - size + 1, (symbols - symbols.mean()).astype(np.complex64)
    length = 1 << (size + min(delays, 4 * size) - 1).bit_length()
    step = length - size + 1
    padded = np.pad(symbols, (0, -delays % step))
    pieces = np.lib.stride_tricks.sliding_window_view(padded, length)[::step]
    energy = np.square(np.abs(probe)).sum(0) * np.square(np.abs(symbols)).mean()
    if not energy.all():
        return None
    received = fft.fft((probe / np.sqrt(energy)).T.astype(np.complex64), length).conj()[:, None]
    spacing = max(int(0.7 * length / size), 1)
    most = math.ceil(MAX_CARRIER * length / spacing) if is_complex else 0
    best, found, trials = 0.0, (0, 0, 0.0, False), 0
    for is_conjugated in (False, True)[: 1 + bool(symbols.imag.any())]:
        spectra = fft.fft(pieces.conj() if is_conjugated else pieces)
        for shift in range(-most * spacing, most * spacing + 1, spacing):
            sums = fft.ifft(spectra * np.roll(received, -shift, -1), overwrite_x=True)[..., :step]
            powers = (sums.real**2 + sums.imag**2).reshape(2, -1)[:, :delays]
            half, delay = np.unravel_index(powers.argmax(), powers.shape)
            trials += powers.size
            if powers[half, delay] > best:
                best = powers[half, delay]
                found = int(delay), int(half), shift / length, is_conjugated
    return found if best / (1 if is_complex else 2) > math.log(trials) + _MARGIN else None
