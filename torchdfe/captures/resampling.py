"""Takes a recording's samples at the times and the carrier phase of its symbols."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from torchdfe.captures.outliers import SPAN, fill, sound_range
from torchdfe.errors import InputError
from torchdfe.io.recordings.recording import Recording
from torchdfe.modem.front_end import OVERSAMPLING, interpolated, phasors

_CHUNK = 1 << 18  # samples


class Curve(NamedTuple):
    """A function of the symbols' index: a line, what wanders around it, and what slips add."""

    origin: float
    slope: float
    knots: np.ndarray = np.zeros(1)
    wander: np.ndarray = np.zeros(1)
    breaks: np.ndarray = np.zeros(1)  #: the symbols before and after each slip
    shifts: np.ndarray = np.zeros(1)  #: at those

    def __call__(self, symbols: np.ndarray | float) -> np.ndarray:
        line = self.origin + self.slope * symbols + np.interp(symbols, self.breaks, self.shifts)
        return line + np.interp(symbols, self.knots, self.wander)

    def inverse(self, values: Any) -> Any:
        shifts = np.interp(values, self(self.breaks), self.shifts)
        straight = (values - shifts - self.origin) / self.slope
        return straight - np.interp(straight, self.knots, self.wander) / self.slope


class Track(NamedTuple):
    time: Curve  #: in samples of the recording
    carrier: Curve = Curve(0.0, 0.0)  #: in cycles


class Resampler:
    """A recording, less its mean and at unit power. Outside it is silence.

    Its outliers are `erased`: what their neighbours predict stands in for them.
    """

    def __init__(self, recording: Recording, per_symbol: float) -> None:
        self.recording, self.per_symbol = recording, per_symbol
        centre, reach = sound_range(recording, per_symbol)
        total, power, erased, self.is_complex = 0j, 0.0, [np.empty(0, int)], False
        for index, chunk in enumerate(recording.chunks(_CHUNK, has_gaps=True)):
            values = chunk.astype(complex) - centre
            is_sound = np.abs(values) < reach
            erased.append(index * _CHUNK + np.flatnonzero(~is_sound))
            values = values[is_sound] / reach
            total, power = total + values.sum(), power + np.vdot(values, values).real
            self.is_complex |= bool(np.iscomplexobj(chunk) and chunk.imag[is_sound].any())
        self.erased = np.concatenate(erased)
        count = max(recording.size - len(self.erased), 1)
        mean = complex(centre + reach * total / count)
        self.mean = mean if self.is_complex else mean.real
        self.scale = reach * math.sqrt(max(power / count - abs(total / count) ** 2, 0))
        if self.scale <= 1e-12 * abs(mean):
            raise InputError(f"{recording.path} holds no signal: its samples are all the same")
        self.dtype = np.complex64 if self.is_complex else np.float32

    def __call__(self, track: Track, start: int, stop: int, rate: int = 2) -> np.ndarray:
        """Return `rate` samples for each symbol from `start` to `stop`: [symbols, rate]."""
        taken = np.empty((stop - start, rate), self.dtype)
        step = max(int(_CHUNK / self.per_symbol), 1)
        for first in range(start, stop, step):
            symbols = np.arange(first * rate, min(first + step, stop) * rate) / rate
            values = self._at(track.time(symbols))
            if self.is_complex:
                values = values * phasors(-track.carrier(symbols))
            taken[first - start : first - start + step] = values.reshape(-1, rate)
        return taken

    def _at(self, times: np.ndarray) -> np.ndarray:
        from scipy.signal import upfirdn

        up, down, taps = _low_pass(self.per_symbol)
        margin = len(taps) // (2 * up) + 3 * down
        first = math.floor(times.min()) - margin
        samples = self._read(first, math.ceil(times.max()) + margin)
        if self.per_symbol <= 2 and not (times % 1).any():
            return samples[times.astype(np.intp) - first]
        places = ((times - first) * up + len(taps) // 2) / down
        return interpolated(upfirdn(taps, samples, up, down), places)

    def _read(self, start: int, stop: int) -> np.ndarray:
        samples = np.zeros(stop - start, self.dtype)
        first, last = max(start, 0), min(stop, self.recording.size)
        if first < last:
            values = self.recording.read(first, last - first)
            values = values.astype(complex) if self.is_complex else values.real.astype(float)
            erased = self.erased[slice(*self.erased.searchsorted([first, last]))] - first
            values[erased] = self.mean
            samples[first - start : last - start] = (values - self.mean) / self.scale
            if len(erased) and len(samples) > 4 * SPAN:
                fill(samples, erased + first - start)
        return samples


@functools.lru_cache(4)
def _low_pass(per_symbol: float) -> tuple[int, int, np.ndarray]:
    """Design the step to four samples a symbol or more. It keeps what two of them can hold."""
    from scipy.signal import firwin

    up, down = math.ceil(OVERSAMPLING / per_symbol), max(int(per_symbol / OVERSAMPLING), 1)
    spacing = up * max(per_symbol / 2, 1)  # of the filter's zeros
    zeros = 48 if per_symbol < 1.6 else 12  # a signal that fills the band needs a steep edge
    taps = up * firwin(2 * round(zeros * spacing) + 1, 1 / spacing, window=("kaiser", 7.0))
    return up, down, taps.astype(np.float32)


def whitener(samples: np.ndarray) -> np.ndarray:
    """Return a filter without delay that levels the strong part of the samples' spectrum.

    It sharpens a correlation that the channel has spread, and removes tones and hum.
    """
    from scipy.signal import get_window, welch

    size, flat = 64, samples.ravel()
    power = welch(flat, nperseg=size, detrend=False, return_onesided=False)[1].astype(float)
    gain = (power + 0.1 * np.quantile(power, 0.75) + 1e-6 * power.max() + 1e-30) ** -0.5
    taps = (np.fft.fftshift(np.fft.ifft(gain / gain.max())) * get_window("hann", size))[1:]
    return (taps if np.iscomplexobj(flat) else taps.real).astype(flat.dtype)


def filtered(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filter samples [symbols, rate] with taps whose middle one has no delay."""
    from scipy.signal import oaconvolve

    return oaconvolve(samples.ravel(), taps, "same").reshape(samples.shape)
