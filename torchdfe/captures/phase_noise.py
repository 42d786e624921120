"""Follows a laser's phase noise, which is far too fast for the blocks of `tracking`.

The training part is turned back with its known symbols. All other samples get a blind phase search
behind the plain feed-forward filter, and its window is the one that does best on the training part.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.captures.alignment import CONTEXT
from torchdfe.captures.capture import Capture
from torchdfe.captures.front_end import FrontEnd
from torchdfe.captures.least_squares import expected_samples
from torchdfe.captures.sent_symbols import points_of

_WINDOWS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # symbols in which a weight falls to 1/e
_GAIN = 0.98  # the share of the error that tracking may leave, to be worth it
_PHASES, _RADII = 64, 256  # of the table of likelihoods
_ANCHOR = 512  # symbols over which the search must agree with the slow tracking
_CHUNK = 1 << 15


class PhaseSearch(NamedTuple):
    window: int
    noise_vars: tuple[float, float]  #: of the real and the imaginary part behind the filter
    gain: float  #: of the symbols there

    @classmethod
    def chosen(cls, baseline: FrontEnd, part: Capture, steadied: Capture) -> "PhaseSearch | None":
        """Return the best for a `part`, which is also given `steadied`; None if none helps."""
        symbols, counted = points_of(part.constellation)[part.labels], part.counted
        plain, steady = (_equalized(baseline, x, 0, len(x)) for x in (part, steadied))
        gain = float(np.vdot(symbols, steady).real / np.vdot(symbols, symbols).real)
        errors = (steady / gain - symbols)[counted]
        search = cls(0, (float(np.mean(errors.real**2)), float(np.mean(errors.imag**2))), gain)
        table = search._table(points_of(part.constellation))

        def error(phases: np.ndarray | float) -> float:
            left = (plain / gain * np.exp(-1j * phases) - symbols)[counted]
            return float(np.mean(np.abs(left if np.iscomplexobj(symbols) else left.real) ** 2))

        tried = {x: error(search._replace(window=x)._phases(plain, table)) for x in _WINDOWS}
        best = min(tried, key=tried.__getitem__)
        return search._replace(window=best) if tried[best] < _GAIN * error(0.0) else None

    def __call__(self, baseline: FrontEnd, capture: Capture) -> Capture:
        """Return the capture, with all of its samples turned back."""
        count = len(capture.stream) - 2 * CONTEXT
        equalized = _equalized(baseline, capture, -capture.start, count)
        table = self._table(points_of(capture.constellation))
        return _turned(capture, self._phases(equalized, table))

    def _table(self, points: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return log-likelihoods [radius, angle], the radii's step and the angles' period."""
        from scipy.special import logsumexp

        def is_symmetric(order: int) -> bool:
            turned = points * np.exp(2j * np.pi / order)
            return all(np.abs(points - x).min() < 1e-3 for x in turned)

        order = next(x for x in (16, 8, 4, 2, 1) if is_symmetric(x))
        step, angles = 1.5 * np.abs(points).max() / _RADII, np.arange(_PHASES) / _PHASES / order
        rows = []
        for radius in (np.arange(_RADII) + 0.5) * step:
            gaps = radius * np.exp(2j * np.pi * angles)[:, None] - points
            distances = gaps.real**2 / self.noise_vars[0] + gaps.imag**2 / self.noise_vars[1]
            rows.append(logsumexp(-distances / 2, 1))
        return np.array(rows, np.float32), step, 2 * np.pi / order

    def _phases(self, equalized: np.ndarray, table: tuple[np.ndarray, float, float]) -> np.ndarray:
        from scipy.ndimage import median_filter, uniform_filter1d

        (likelihoods, step, turn), reach, found = table, 6 * self.window, []
        rows = np.lib.stride_tricks.sliding_window_view(np.tile(likelihoods, 2), _PHASES, 1)
        spacing = turn / _PHASES
        for start in range(0, len(equalized), _CHUNK):
            values = equalized[max(start - reach, 0) : start + _CHUNK + reach] / self.gain
            radii = np.minimum(np.abs(values) / step, _RADII - 1).astype(int)
            angles = np.rint(np.angle(values) / spacing).astype(int) % _PHASES
            sums = _neighbours(rows[radii, angles], self.window)[min(start, reach) :][:_CHUNK]
            found.append(-spacing * sums.argmax(1))
        # The points look the same after a turn, which the slow tracking tells apart.
        phases = np.unwrap(np.concatenate(found), period=turn)
        phases = median_filter(phases, 9)  # a few points alone may fit another phase too
        phases -= turn * np.rint(uniform_filter1d(phases, 2 * _ANCHOR) / turn)
        return uniform_filter1d(phases, 3)


def with_known_symbols(part: Capture) -> Capture | None:
    """Return a training part `alone` and turned back; None if its phase is steady as it is."""
    if not np.iscomplexobj(part.stream):
        return None
    taps, offset, _ = part.response()
    samples = part.samples.numpy()
    expected = expected_samples(points_of(part.constellation)[part.labels], taps) + offset
    products = (samples * expected.conj()).sum(1) * part.intact
    left = (np.abs(samples) ** 2 + np.abs(expected) ** 2).sum(1) @ part.intact
    tried = [np.angle(_neighbours(products, window)) for window in _WINDOWS]
    errors = [left - 2 * np.sum(products * np.exp(-1j * x)).real for x in tried]
    if min(errors) > (1 + _GAIN) / 2 * (left - 2 * products.sum().real):
        return None
    return _turned(part.alone(), tried[int(np.argmin(errors))])


def _neighbours(values: np.ndarray, window: int) -> np.ndarray:
    """Sum the others along the first axis. A symbol's own noise must not decide its phase."""
    from scipy.signal import lfilter

    weight = np.float32(np.exp(-1 / window))
    taps = np.array([0, weight], np.float32), np.array([1, -weight], np.float32)
    return lfilter(*taps, values, 0) + lfilter(*taps, values[::-1], 0)[::-1]


def _equalized(baseline: FrontEnd, part: Capture, start: int, count: int) -> np.ndarray:
    """Return the filter's output. For real points, its imaginary part comes from a turned copy."""

    def filtered(capture: Capture) -> np.ndarray:
        starts = torch.arange(start, start + count, _CHUNK).split(1)
        pieces = [baseline(capture, x, min(_CHUNK, count))[0] / baseline.taps for x in starts]
        return torch.cat(pieces)[:count].cpu().numpy()

    if len(baseline.bias) > 1:
        return filtered(part)
    turned = _turned(part, np.full(len(part.stream) - 2 * CONTEXT, np.pi / 2))
    return filtered(part) + 1j * (filtered(turned) - float(baseline.bias / baseline.target))


def _turned(capture: Capture, phases: np.ndarray) -> Capture:
    turned = copy.copy(capture)
    angles = np.pad(phases, CONTEXT, "edge").astype(np.float32)
    turned.stream, turned.is_steadied = capture.stream * np.exp(-1j * angles)[:, None], True
    return turned
