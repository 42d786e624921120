"""Gives a training part random symbols in place of a PRBS.

A PRBS obeys a rule at all of its places: the product of two near bits is a third, a few symbols on.
So a filter could predict a symbol, or the link's distortion, from others, and would fail on data.
The link's response is therefore measured on the pattern, and the filter is fitted to what that
response makes of random symbols, with the noise that it left.
"""

import itertools

import numpy as np

from torchdfe.captures.alignment import CONTEXT
from torchdfe.captures.capture import Capture
from torchdfe.captures.sent_symbols import points_of

_REACH = 128  # symbols of the response on each side
_FEW, _MOST = 100, 1 << 14  # places on which it is measured


def has_rule(part: Capture) -> bool:
    """Whether a symbol, or the product of two near ones, tells of a symbol further on."""
    axes = [x - x.mean() for x in _axes(part, part.labels[: min(part.pattern.size, _MOST)]).T]
    pairs = itertools.product(axes, axes, range(9))
    least = max(7 / len(axes[0]) ** 0.5, 0.1)
    for near, distance in [(x, 0) for x in axes] + [(a * np.roll(b, d), d) for a, b, d in pairs]:
        lags = np.r_[3 : _REACH // 2, -_REACH // 2 : -distance - 2]
        for axis in axes if near.std() > 1e-6 else []:
            sums = np.fft.irfft(np.fft.rfft(axis) * np.fft.rfft(near).conj(), len(axis))
            if np.abs(sums[lags]).max() > least * len(axis) * axis.std() * near.std():
                return True
    return False


def with_random_symbols(part: Capture) -> Capture:
    """Return the part as it would have been, `alone`; or itself, if its symbols have no rule."""
    if not has_rule(part):
        return part
    other, known = part.alone(), np.flatnonzero(part.counted)
    other.labels = np.random.default_rng(0).choice(part.labels[known], len(part))
    samples = other.stream[CONTEXT:-CONTEXT].view(np.float32)
    # The mean over a place's repeats has less noise.
    reach = min(_REACH, part.distinct // 4, len(part) // 8)
    known = known[(known >= reach) & (known < len(part) - reach)]
    _, firsts, which = np.unique(part.places[known], return_index=True, return_inverse=True)
    means = np.stack([np.bincount(which, x) / np.bincount(which) for x in samples[known].T], 1)
    rows, means = known[firsts][-_MOST:], means[-_MOST:]

    own, fresh = _axes(part, part.labels), _axes(part, other.labels)
    terms = [(axis, lag) for axis in range(own.shape[1]) for lag in range(-reach, reach + 1)]
    linear = _stepwise(own, terms, rows, means)
    # Powers of the symbols and of the samples keep distortion from passing for far echoes.
    own, fresh = (_with_powers(x, _response(x, linear)) for x in (own, fresh))
    terms += itertools.product(range(terms[-1][0] + 1, own.shape[1]), (-1, 0, 1))
    whole = _stepwise(own, terms, rows, means)
    expected = _response(own, whole)
    if len(rows) < _FEW and (means - expected[rows]).var(0).sum() > 0.02 * means.var(0).sum():
        return part  # the response is too long for so few places, and their filters are short
    samples += _response(fresh, whole) - expected
    return other


Taps = dict[tuple[int, int], np.ndarray]  #: for a stream and a lag, the weights on each channel


def _axes(part: Capture, labels: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points_of(part.constellation)[labels])[:, None].view(float)


def _with_powers(symbols: np.ndarray, samples: np.ndarray) -> np.ndarray:
    cubes = samples * np.square(samples).sum(1, keepdims=True)
    return np.hstack([symbols, symbols**2, samples**2, samples**3, cubes])


def _response(streams: np.ndarray, taps: Taps) -> np.ndarray:
    return np.array(sum(np.roll(streams[:, at], lag)[:, None] * x for (at, lag), x in taps.items()))


def _stepwise(
    streams: np.ndarray, terms: list[tuple[int, int]], rows: np.ndarray, means: np.ndarray
) -> Taps:
    """Regress on the term that explains most, again and again. Keep the steps that beat chance."""
    (places, lags), count = np.array(terms).T, len(terms)
    columns = np.hstack([streams[rows[:, None] - lags, places], means])
    columns -= columns.mean(0)
    products = columns.T @ columns
    left, chosen, costs = products.copy(), list[int](), []
    for free in range(len(rows), len(rows) - min(len(rows) // 3, count), -1):
        sizes, error = left.diagonal()[:count], np.trace(left[count:, count:])
        is_new = sizes > 1e-6 * products.diagonal()[:count] + 1e-9
        gains = np.square(left[:count, count:]).sum(1) / np.where(is_new, sizes, np.inf)
        # Q may be I again, far on. Of terms that explain as much, the nearest is the true one.
        if not gains[best := int((gains / (200 + np.abs(lags))).argmax())]:
            break
        chosen.append(best)
        costs.append(1.5 * np.log(count) - free * gains[best] / max(error, 1e-9 * len(rows)))
        left -= np.outer(left[best], left[best]) / sizes[best]
    chosen = chosen[: np.argmin(np.cumsum(costs)) + 1]
    weights = np.linalg.solve(products[np.ix_(chosen, chosen)], products[chosen, count:])
    return {terms[at]: x for at, x in zip(chosen, weights, strict=True)}
