"""The channel simulator of MIL-STD-188-110C, Appendix E, from baseband to audio."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from torchdfe.link.doppler import fading_gains
from torchdfe.modem.front_end import Band, Chunks, from_baseband, interpolated, phasors

MAX_SWEEP_HZ = 75.0
_KNOTS = 64  # gains for each period of the Doppler spread; straight lines join them


@dataclass(frozen=True)
class AudioChannel:
    """One steady path; or two of equal power that fade with a Gaussian spectrum."""

    delay_ms: float | None = None
    spread_hz: float = 0.0
    offset_hz: float = 0.0
    drift: float = 0.0  #: in Hz/s. The offset turns round at ±75 Hz, or its own size if larger.
    clock_ppm: float = 0.0  #: how much faster the transmitter's clock runs

    def __call__(
        self, baseband: Chunks, band: Band, seconds: float, noise_var: float, seed: list[int]
    ) -> Iterator[np.ndarray]:
        """Yield the audio of at most `seconds`. `noise_var` is that of each of its samples."""
        rate, random = band.inner_rate, np.random.default_rng(seed)
        if self.delay_ms is not None:
            generator = torch.Generator().manual_seed(int(random.integers(2**62)))
            baseband = self._faded(baseband, rate, seconds, generator)
        if self.clock_ppm:
            baseband = _hurried(baseband, 1 + 1e-6 * self.clock_ppm)
        if self.offset_hz or self.drift or self.clock_ppm:
            baseband = self._shifted(baseband, rate, 1e-6 * self.clock_ppm * band.carrier)
        for chunk in from_baseband(baseband, band):
            yield chunk + math.sqrt(noise_var) * random.standard_normal(len(chunk), np.float32)

    def _faded(
        self, baseband: Chunks, rate: float, seconds: float, generator: torch.Generator
    ) -> Iterator[np.ndarray]:
        delay = round((self.delay_ms or 0) * rate / 1e3)
        step = int(np.clip(rate / (_KNOTS * max(self.spread_hz, 1e-9)), 1, 4096))
        knots, like = int(seconds * rate / step) + 3, torch.empty(0, dtype=torch.complex64)
        gains = fading_gains(2, knots, self.spread_hz * step / rate, "gaussian", like, generator)
        coarse = gains.expand(2, knots).numpy() * np.float32(math.sqrt(0.5))
        ramp = np.arange(step, dtype=np.float32) / step
        done, past = 0, np.zeros(delay, np.complex64)
        for chunk in baseband:
            first, skipped = divmod(done, step)
            near = coarse[:, first : (done + len(chunk)) // step + 2]
            fine = (near[:, :-1, None] + np.diff(near)[..., None] * ramp).reshape(2, -1)
            early, late = fine[:, skipped : skipped + len(chunk)]
            both = np.concatenate([past, chunk])
            yield early * chunk + late * both[: len(chunk)]
            done, past = done + len(chunk), both[len(chunk) :]

    def _shifted(self, baseband: Chunks, rate: float, more: float) -> Iterator[np.ndarray]:
        done, phase, limit = 0, 0.0, max(MAX_SWEEP_HZ, abs(self.offset_hz))
        for chunk in baseband:
            unfolded = self.offset_hz + self.drift / rate * np.arange(done, done + len(chunk))
            offsets = np.abs((unfolded - limit) % (4 * limit) - 2 * limit) - limit
            cycles = phase + np.cumsum(offsets + more) / rate
            yield chunk * phasors(cycles)
            done, phase = done + len(chunk), cycles[-1] % 1


def _hurried(baseband: Chunks, step: float) -> Iterator[np.ndarray]:
    held, time = np.zeros(1, np.complex64), 1.0
    for chunk in baseband:
        held = np.concatenate([held, chunk])
        if (count := int((len(held) - 3 - time) / step)) > 0:
            yield interpolated(held, time + step * np.arange(count))
            time += step * count
            held, time = held[int(time) - 1 :], time % 1 + 1
