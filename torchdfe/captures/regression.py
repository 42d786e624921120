"""Fits a front end w and its target h by ridge regression of w∗y - h∗x, with h[0] = 1.

Their lengths and the ridge are those that leave the least error on folds that the fit did not see.
Of a repeated pattern, each fold has its own places.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdfe.captures.capture import Capture, runs
from torchdfe.captures.front_end import SPECTRUM, FrontEnd, tail_energy
from torchdfe.captures.least_squares import gram, minimum_phase
from torchdfe.captures.sent_symbols import points_of
from torchdfe.captures.shaping import Shaping
from torchdfe.captures.surrogate import with_random_symbols

MOST_SYMBOLS = 1 << 18  # more would gain a hundredth of a dB
_FOLDS = 5
_MOST_SCATTERED = 1 << 13  # symbols of a fold that are multiplied out
_SPANS = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_LENGTHS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64, 96, 128)
_MIRRORS = (-1, 0, 2, 8, 32)
_RIDGES = (1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
# What a tap of w, and one of h, must take off the logarithm of the error to be worth its time.
_PRICES = 1e-5, 1e-4
_LONGEST_TAIL = 256


class Shape(NamedTuple):
    span: int  #: the symbols that w reaches on each side
    length: int  #: of h
    mirror: int  #: the span on the conjugate samples, which mend I/Q imbalance; -1 for none
    ridge: float


class Regression:
    """Holds the products of a training part, from which any shape is solved."""

    def __init__(self, training: Capture, shaping: Shaping) -> None:
        self.shaping = shaping
        part = training.part(max(len(training) - MOST_SYMBOLS, 0), len(training))
        part = with_random_symbols(part)
        self.points, samples = points_of(part.constellation), part.samples.numpy()
        self.is_complex = np.iscomplexobj(self.points)
        # Few places bear only short filters.
        most = max(part.distinct // 12, 2)
        self.choices: list[list[Any]] = [
            [x for x in _SPANS if x <= most],
            [x for x in _LENGTHS if x <= most],
            [x for x in _MIRRORS[: None if self.is_complex else 1] if x <= most],
            list(_RIDGES),
        ]
        span, length, mirror = (x[-1] for x in self.choices[:3])
        inputs = samples.T if self.is_complex else samples.view(np.float32).T
        self.inputs = len(inputs)
        symbols = (self.points - shaping.mean)[part.labels]
        mirrored = [inputs.conj()] * self.is_complex
        streams = np.vstack([symbols, np.ones(len(part)), inputs, *mirrored])
        lags = [-np.arange(length), np.arange(1), *[np.arange(-span, span + 1)] * len(inputs)]
        lags += [np.arange(-mirror, mirror + 1)] * len(inputs) * self.is_complex
        self.lags = np.concatenate(lags)
        self.rows = np.repeat(np.arange(len(lags)), [len(x) for x in lags])
        is_row = part.counted.copy()
        is_row[: -self.lags.min()] = is_row[len(part) - span :] = False
        # In the order in which the places first come, so that a fold's lie together.
        order = (part.places - part.places[is_row.argmax()]) % part.pattern.size
        places = np.unique(order[is_row])
        folds = places.searchsorted(order) * _FOLDS // max(len(places), 1)
        self.folds = [self._gram(streams, is_row & (folds == x)) for x in range(_FOLDS)]
        self.total = sum(self.folds[1:], self.folds[0])
        self.count = self.total[length, length].real  # the column of ones
        self.error = functools.cache(self._error)

    def _gram(self, streams: np.ndarray, is_row: np.ndarray) -> np.ndarray:
        """Return the products on the marked symbols; on the last ones, if they lie scattered."""
        low, high, scattered, work = self.lags.min(), self.lags.max(), [np.empty(0, int)], 0
        total = np.zeros((len(self.lags),) * 2, streams.dtype)
        for first, last in reversed(runs(is_row)):
            if last - first > 4 * (high - low):
                total += gram(streams[:, first + low : last + high], self.rows, self.lags)
            else:
                scattered.append(np.arange(first, last))
            if (work := work + min(last - first, 4 * (high - low))) > _MOST_SCATTERED:
                break
        rows = streams[self.rows, np.concatenate(scattered)[:, None] + self.lags]
        return total + rows.conj().T @ rows

    def front_end(self, most_taps: int, slack: float = 0.0) -> FrontEnd:
        """Return the best front end whose target has at most `most_taps`.

        With a `slack`, return the shortest target whose error is larger by no more than that share.
        """
        choices = [*self.choices]
        choices[1] = [x for x in choices[1] if x <= most_taps]
        best = Shape(choices[0][:7][-1], choices[1][:8][-1], -1, 1e-4)
        for _ in range(3):
            for name, values in zip(Shape._fields, choices, strict=True):
                best = min((best._replace(**{name: x}) for x in values), key=self._cost)
        shorter = (best._replace(length=x) for x in choices[1])
        enough = (1 + slack) * self.error(best)
        return self._built(next(x for x in shorter if self.error(x) <= enough) if slack else best)

    def _cost(self, shape: Shape) -> float:
        taps = len(self._columns(shape))
        return math.log(self.error(shape)) + _PRICES[0] * taps + _PRICES[1] * shape.length

    def _columns(self, shape: Shape) -> np.ndarray:
        """The first is x[k] itself."""
        reach = np.r_[shape.length - 1, 0, np.repeat([shape.span, shape.mirror], self.inputs)]
        return np.flatnonzero(np.abs(self.lags) <= reach[self.rows])

    def _solved(self, products: np.ndarray, columns: np.ndarray, ridge: float) -> np.ndarray:
        """Return the factors, -1 first, that make the sum of the columns least."""
        from scipy.linalg import cho_factor, cho_solve

        ridges = np.where(self.rows[columns[1:]] < 2, 1e-8, ridge) * self.count
        factor = cho_factor(products[1:, 1:] + np.diag(ridges), check_finite=False)
        return np.r_[-1, cho_solve(factor, products[1:, 0], check_finite=False)]

    def _error(self, shape: Shape) -> float:
        columns, error = self._columns(shape), 0.0
        total = self.total[np.ix_(columns, columns)]
        for fold in self.folds:
            unseen = fold[np.ix_(columns, columns)]
            factors = self._solved(total - unseen, columns, shape.ridge)
            error += np.vdot(factors, unseen @ factors).real
        return max(error / self.count, 1e-9)

    def _built(self, shape: Shape) -> FrontEnd:
        from scipy.signal import fftconvolve

        columns = self._columns(shape)
        factors = self._solved(self.total[np.ix_(columns, columns)], columns, shape.ridge)
        rows, lags, error = self.rows[columns], self.lags[columns], self.error(shape)
        span = max(shape.span, shape.mirror)
        filters = np.zeros((2 + 2 * self.inputs, 2 * span + 1), complex)
        filters[rows[rows > 1], lags[rows > 1] + span] = factors[rows > 1]
        target, tail = _unbiased(-factors[rows == 0], error * self.shaping.excess)
        own, mirrored = np.split(fftconvolve(filters[2:], tail[None], axes=1), 2)
        bias = factors[rows == 1] * tail.sum() + target.sum() * self.shaping.mean
        if self.is_complex:  # w·y + v·y* = (w + v)·Re y + j(w - v)·Im y
            own = np.stack([own + mirrored, 1j * (own - mirrored)], 1).reshape(-1, own.shape[1])
        parts = [np.stack([x.real, x.imag][: 1 + self.is_complex]) for x in (own, bias[0], target)]
        noise_var = error * (1 if self.is_complex else 2)
        return FrontEnd(*map(torch.tensor, (parts[0], parts[1], parts[2].T, noise_var, span)))


def _unbiased(target: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return another target, and the filter on z[k], z[k+1], … that leads to it.

    The regression is the MMSE DFE, whose error leans against the symbols: |H|² exceeds the true
    channel's by the relative `error`. An equalizer would take that for a prior which favours the
    inner points. So G, with |G|² = |H|² - error, replaces H, and z is filtered with H*/G*.
    Shaped symbols have such a prior, and then that much of it stays in.
    """
    spectrum = np.fft.fft(target, SPECTRUM)
    power = np.maximum(np.square(np.abs(spectrum)), 1e-12)
    # At a null, taking it all would make that filter endless.
    factor = minimum_phase(power - min(error, 0.9 * power.min()))
    tail = np.fft.ifft(spectrum / factor).conj()
    left = tail_energy(tail) * power.mean()
    if left[_LONGEST_TAIL] > 0.01 * abs(error):  # H has a zero on or outside the unit circle
        return target, np.ones(1)
    kept = min(max(int((left > 0.001 * abs(error)).sum()), 1), _LONGEST_TAIL)
    return np.fft.ifft(factor)[: len(target)], tail[:kept]
