"""Follows the symbol clock, by holding the channel's delay profile in place.

The strongest path, or the centre of the power, would wander as the paths fade.
"""

import numpy as np

from torchdfe.modem.front_end import OVERSAMPLING, phasors
from torchdfe.modem.serial_tone.probes import LAGS

MAX_CLOCK_ERROR = 250e-6
_FREQUENCIES = np.fft.rfftfreq(len(LAGS), 1 / OVERSAMPLING)  # in cycles a symbol
_SHARP = (_FREQUENCIES > 0.1) & (_FREQUENCIES < 1.2)
# The variances that a frame adds: to the delay in symbols, and to its rate.
_WANDER = np.diag([0.02, 0.3e-6]) ** 2
_MEMORY = 0.7


class Clock:
    """A Kalman filter of the delay at a frame's start, and of its rate."""

    def __init__(self) -> None:
        self.spectrum: np.ndarray | None = None  # of the profile
        self.covariance = np.diag([1.0, MAX_CLOCK_ERROR / 4]) ** 2

    def follow(self, profiles: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return how late the profiles [groups, lags] are: at time 0, and for each symbol."""
        spectra, lines = np.fft.rfft(profiles), np.c_[np.ones_like(times), times]
        error, known = np.zeros(2), self.spectrum
        if known is None:
            error[1] = _sharpest_rate(spectra, times)
        for _ in range(2):
            aligned = spectra * phasors((lines @ error)[:, None] * _FREQUENCIES)
            reference = aligned.mean(0) if known is None else known
            products = (aligned * reference.conj())[:, _SHARP]
            angular = 2 * np.pi * _FREQUENCIES[_SHARP]
            slopes, curvature = -products.imag @ angular, (products.real @ angular**2).mean()
            lateness = slopes / max(curvature, 1e-9) + lines @ error
            scatter = (np.sum((lateness - lines @ error) ** 2) + 0.05) / len(times)
            posterior = np.linalg.inv(np.linalg.inv(self.covariance) + lines.T @ lines / scatter)
            error = posterior @ lines.T @ lateness / scatter
        self.covariance = posterior
        found = (spectra * phasors((lines @ error)[:, None] * _FREQUENCIES)).mean(0)
        self.spectrum = found if known is None else _MEMORY * known + (1 - _MEMORY) * found
        return error

    def advance(self, symbols: int, shift: float) -> None:
        """Move time 0 on by `symbols`, and the delay 0 by `shift`."""
        step = np.array([[1, symbols], [0, 1]])
        self.covariance = step @ self.covariance @ step.T + _WANDER
        self.spectrum = self.spectrum * phasors(shift * _FREQUENCIES)

    def best_phase(self) -> tuple[float, np.ndarray]:
        """Return the delay at which whole symbols catch the most power, and the profile there."""
        assert self.spectrum is not None
        phase = -np.angle(self.spectrum[len(LAGS) // OVERSAMPLING]) / (2 * np.pi)
        return phase, np.fft.irfft(self.spectrum * phasors(phase * _FREQUENCIES))[::OVERSAMPLING]


def _sharpest_rate(spectra: np.ndarray, times: np.ndarray) -> float:
    """Return the rate that makes the mean profile sharpest. Steps are a tenth of a symbol."""
    steps = int(10 * MAX_CLOCK_ERROR * np.ptp(times))
    rates = np.arange(-steps, steps + 1) * MAX_CLOCK_ERROR / max(steps, 1)
    turns = phasors(rates[:, None, None] * times[:, None] * _FREQUENCIES[_SHARP])
    return float(rates[(np.abs((spectra[:, _SHARP] * turns).sum(1)) ** 2).sum(1).argmax()])
