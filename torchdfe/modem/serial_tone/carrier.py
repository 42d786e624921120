"""Follows the carrier's frequency from the phase that the probes gain.

Times are in groups of probes, and frequencies in cycles for each spacing of the probes.
"""

import cmath

import numpy as np

MAX_DRIFT = 1e-6  # in cycles a symbol, each symbol: 5.8 Hz/s at 2400 Bd
# Wide enough for a drift that turns round at 3.5 Hz/s, where the probes come at 8 Hz.
_GAIN, _DRIFT_GAIN = 0.5, 0.12
_STIFFNESS = (1e8, 1e3, 10.0)


def frequencies(turns: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a smooth frequency for each group, beginning near 0.

    The curve is the stiffest that fits, within `tolerance`: one that followed the fading's own
    phase would only spread its spectrum.
    """
    weights = np.abs(turns) / (np.abs(turns).mean() + 1e-100)
    measured = _unwrapped(turns, np.minimum(weights, 1))
    slopes, bends = (np.diff(np.eye(len(turns)), order, axis=0) for order in (1, 2))
    # With only a few probes, the acquisition's frequency counts, and no drift is assumed.
    fit = np.diag(weights + (np.arange(len(turns)) == 0)) + 0.5 * slopes.T @ slopes

    def smoothed(stiffness: float) -> tuple[np.ndarray, float]:
        curve = np.linalg.solve(fit + stiffness * bends.T @ bends, weights * measured)
        return curve, np.sqrt(np.mean(weights * (measured - curve) ** 2))

    curve, misfit = smoothed(_STIFFNESS[0])
    for stiffness in _STIFFNESS[1:]:
        closer, left = smoothed(stiffness)
        if misfit < 1.3 * left + tolerance:
            break
        curve, misfit = closer, left
    return curve


def _unwrapped(turns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A loop of second order says in which whole cycle each angle lies."""
    frequency, drift, measured = 0.0, 0.0, []
    for turn, weight in zip(turns.tolist(), weights.tolist(), strict=True):
        error = cmath.phase(turn * cmath.exp(-2j * cmath.pi * frequency)) / (2 * cmath.pi)
        measured.append(frequency + error)
        drift += _DRIFT_GAIN * weight * error
        frequency += _GAIN * weight * error + drift
    return np.array(measured)
