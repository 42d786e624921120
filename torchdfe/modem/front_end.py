"""Between a recording's samples and baseband at four samples a symbol, a chunk at a time."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.errors import InputError
from torchdfe.link.pulses import root_raised_cosine

OVERSAMPLING = 4
PULSE_SPAN = 8  # symbols on each side of the peak
_STOPBAND_DB = 70
_DC_SECONDS = 30.0
_LEAP = 1e8  # in level, after which all that came before counts as silence

Chunks = Iterable[np.ndarray]


class Band(NamedTuple):
    """Where a signal lies in a recording. Frequencies are in Hz."""

    sample_rate: float
    symbol_rate: float
    carrier: float
    rolloff: float
    is_real: bool

    @property
    def half_width(self) -> float:
        """With room for the carrier's offset."""
        return (0.535 + self.rolloff / 2) * self.symbol_rate

    @property
    def inner_rate(self) -> float:
        return OVERSAMPLING * self.symbol_rate

    def check(self) -> "Band":
        least = 2 * (abs(self.carrier) + 0.6 * self.symbol_rate)
        if not least <= self.sample_rate <= 1e4 * self.symbol_rate:
            raise InputError(
                f"{self.symbol_rate:g} Bd at {self.carrier:g} Hz take a sample rate from {least:g} "
                f"to {1e4 * self.symbol_rate:g} Hz, not {self.sample_rate:g}; see --sample-rate"
            )
        if self.is_real and abs(self.carrier) < 0.6 * self.symbol_rate:
            raise InputError(
                f"real samples of {self.symbol_rate:g} Bd need a --carrier of at least "
                f"{0.6 * self.symbol_rate:g} Hz"
            )
        return self


def to_baseband(chunks: Chunks, band: Band) -> Iterator[np.ndarray]:
    """Remove DC, mix down and resample. The matched filter later removes a real signal's image."""
    rates = band.sample_rate, band.inner_rate
    chunks, edge = _without_dc(chunks, band), abs(band.carrier) + band.half_width
    if edge < 0.4 * band.inner_rate:  # audio: real samples are half the work
        return mixed(_resampled(chunks, *rates, edge), -band.carrier / rates[1])
    return _resampled(mixed(chunks, -band.carrier / rates[0]), *rates, band.half_width)


def from_baseband(chunks: Chunks, band: Band) -> Iterator[np.ndarray]:
    chunks = _resampled(chunks, band.inner_rate, band.sample_rate, band.half_width)
    for chunk in mixed(chunks, band.carrier / band.sample_rate):
        yield chunk.real if band.is_real else chunk


def shaped(symbols: Chunks, rolloff: float) -> Iterator[np.ndarray]:
    """Turn symbols into baseband of the same power, with `PULSE_SPAN` symbols' time at each end."""
    rest = [np.zeros(PULSE_SPAN)]
    chunks = (chunk.astype(np.complex64) for chunk in itertools.chain(rest, symbols, rest))
    return _filtered(chunks, pulse(rolloff), OVERSAMPLING, 1)


@functools.lru_cache(4)
def pulse(rolloff: float) -> np.ndarray:
    reach = PULSE_SPAN * OVERSAMPLING
    time = torch.arange(-reach, reach + 1, dtype=torch.float64) / OVERSAMPLING
    return root_raised_cosine(time, rolloff).numpy().astype(np.float32)


def matched(baseband: np.ndarray, rolloff: float) -> np.ndarray:
    from scipy.signal import oaconvolve

    return oaconvolve(baseband, pulse(rolloff) / OVERSAMPLING, "same")


def phasors(cycles: np.ndarray) -> np.ndarray:
    """Return exp(2πj·cycles). Single precision is many times faster, and holds the fraction."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    turns = np.empty(angle.shape, np.complex64)
    turns.real, turns.imag = np.cos(angle), np.sin(angle)
    return turns


def mixed(chunks: Chunks, frequency: float) -> Iterator[np.ndarray]:
    """Shift by a frequency in cycles a sample."""
    phase, turns = 0.0, np.empty(0, np.complex64)
    for chunk in chunks:
        if len(turns) < len(chunk):
            turns = phasors(frequency * np.arange(len(chunk)))
        yield chunk * turns[: len(chunk)] * complex(np.exp(2j * np.pi * phase))
        phase = (phase + frequency * len(chunk)) % 1


def interpolated(samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Lagrange's cubic. At four samples a symbol, its error is 50 dB down."""
    at = times.astype(np.intp)
    x = (times - at).astype(np.float32)
    a, b, c, d = (samples.take(at + shift, mode="clip") for shift in (-1, 0, 1, 2))
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    return a * (outer * (2 - x)) + b * (inner * (x - 1)) - c * (inner * x) + d * (outer * (x + 1))


def _without_dc(chunks: Chunks, band: Band) -> Iterator[np.ndarray]:
    """Also bring any level to about 1, so that its powers fit single precision."""
    mean, seen, scale = 0.0, 0.0, 0.0
    for chunk in chunks:
        chunk = chunk if chunk.dtype.kind in "fc" else chunk.astype(np.float64)
        if (peak := float(np.abs(chunk).max())) > _LEAP * scale:
            scale, seen = peak, 0.0
        chunk = chunk / (scale or 1.0)
        seen = min(seen, _DC_SECONDS * band.sample_rate) + len(chunk)
        mean += (chunk.mean().item() - mean) * len(chunk) / seen
        offset = mean
        if mean and abs(band.carrier) < band.half_width:
            # A signal around 0 Hz has a mean of its own, which must stay.
            chance = float(chunk.var()) * band.sample_rate / (seen * band.symbol_rate)
            offset *= max(1 - 4 * chance / max(abs(mean) ** 2, 1e-300), 0)
        yield (chunk - offset).astype(np.complex64 if chunk.dtype.kind == "c" else np.float32)


def _resampled(chunks: Chunks, old: float, new: float, edge: float) -> Iterator[np.ndarray]:
    """Keep the frequencies below `edge` whole. Those above may alias."""
    from scipy.signal import firwin, kaiserord

    # The clock's tracking takes up what the fraction leaves.
    ratio = Fraction(min(old, new) / max(old, new)).limit_denominator(50_000)
    up, down = (ratio if new < old else 1 / ratio).as_integer_ratio()
    if up == down:
        return iter(chunks)
    slower = min(old, new)
    count, beta = kaiserord(_STOPBAND_DB, 2 * max(slower - 2 * edge, slower / 20) / (up * old))
    taps = up * firwin(count | 1, slower / 2, window=("kaiser", beta), fs=up * old)
    return _filtered(chunks, taps.astype(np.float32), up, down)


def _filtered(chunks: Chunks, taps: np.ndarray, up: int, down: int) -> Iterator[np.ndarray]:
    """`upfirdn` of a stream, without the filter's delay."""
    from scipy.signal import upfirdn

    delay = -(-(len(taps) // 2) // down)  # in outputs
    taps = np.pad(taps, (delay * down - len(taps) // 2, 0))
    # `held` starts at a multiple of `down`, so its outputs fall on those of the whole stream.
    held, first = np.empty(0, np.float32), delay
    for chunk in itertools.chain(chunks, [None]):
        held = held if chunk is None else np.concatenate([held, chunk])
        stop = -(-len(held) * up // down) + (delay if chunk is None else 0)
        if stop <= first:
            continue
        parts = held.view(np.float32).reshape(len(held), -1)
        out = np.ascontiguousarray(upfirdn(taps, parts, up, down, axis=0)[first:stop])
        yield out.view(held.dtype)[:, 0]
        done = max((stop * down - len(taps)) // (up * down), 0)
        held, first = held[done * down :], stop - done * up


class Stream:
    """Random access to the part of a stream that has not been released. Outside it is silence."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._held = iter(chunks), list[tuple[int, np.ndarray]]()
        self._stop = 0

    def reaches(self, position: int) -> bool:
        while self._stop <= position and (chunk := next(self._chunks, None)) is not None:
            self._held.append((self._stop, chunk))
            self._stop += len(chunk)
        return position < self._stop

    def read(self, start: int, count: int) -> np.ndarray:
        self.reaches(start + count - 1)
        samples = np.zeros(count, np.complex64)
        for at, chunk in self._held:
            first, stop = max(start, at), min(start + count, at + len(chunk))
            if first < stop:
                samples[first - start : stop - start] = chunk[first - at : stop - at]
        return samples

    def release(self, before: int) -> None:
        self._held = [(at, chunk) for at, chunk in self._held if at + len(chunk) > before]
