"""Parts shared by the kernels, with their adjoints. See `definitions.metrics`.

A name that ends in `_bar` is the gradient of the loss with respect to that value.
"""

import math
from typing import Any

import numpy as np

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import dot, maximum, minimum, splat, squared, where
from torchdfe.ops.definitions.metrics import LLR_LIMIT, OUTPUT_LIMIT

# Symbols to a lane, in the kernels that treat every symbol alone.
RUN = 8


@inline
def clip(value: Any, limit: float) -> Any:
    return minimum(maximum(value, -limit), limit)


@inline
def unless_clipped(gradient: Any, value: Any, limit: float) -> Any:
    return where(maximum(value, 0.0 - value) > limit, 0.0, gradient)


@inline
def label_metrics(table: Any, llr: Any, at: int, width: int, without: int, step: int = 1) -> None:
    """Fill table[:2^width] with each label's metric under the LLRs from `at`, less one bit's."""
    table[0] = 0.0
    size = 1
    for q in range(width - 1, -1, -1):
        value = splat(llr[at], 0.0) if q == without else clip(llr[at + q * step], LLR_LIMIT)
        zero = minimum(value, 0.0)
        one = zero - value
        for i in range(size):
            table[size + i] = table[i] + one
            table[i] += zero
        size *= 2


@inline
def label_metrics_adjoint(
    llr_bar: Any, table_bar: Any, llr: Any, at: int, width: int, without: int, step: int = 1
) -> None:
    """Add to the gradients of the LLRs from `at`. This uses up `table_bar`."""
    size = 1 << width
    for q in range(width):
        size >>= 1
        total = splat(llr[at], 0.0)
        for i in range(size):
            total += table_bar[i]
            table_bar[i] += table_bar[size + i]
        if q != without:
            llr_bar[at + q * step] += unless_clipped(total, llr[at + q * step], LLR_LIMIT)


@inline
def add_distances(metrics: Any, symbol: Any, precision: Any, points: Any, size: int) -> None:
    scaled = symbol * (2.0 * precision)
    for m in range(size):
        metrics[m] += dot(scaled - precision * points[m], points[m])


@inline
def distances_adjoint(metrics_bar: Any, symbol: Any, precision: Any, points: Any, size: int) -> Any:
    """Return the gradients of the symbol and of the variance."""
    pull, power = splat(symbol, 0.0), splat(precision, 0.0)
    for m in range(size):
        point = points[m]
        pull += metrics_bar[m] * point
        power += metrics_bar[m] * (point.real * point.real + point.imag * point.imag)
    return 2.0 * precision * pull, (power - 2.0 * dot(pull, symbol)) * precision * precision


@inline
def moments(metrics: Any, points: Any, size: int) -> Any:
    """Return the mean and variance of the points, and turn `metrics` into probabilities."""
    top = metrics[0]
    for m in range(1, size):
        top = maximum(top, metrics[m])
    for m in range(size):
        metrics[m] = exp(metrics[m] - top)
    return weighted_moments(metrics, points, size)


@inline
def weighted_moments(weights: Any, points: Any, size: int) -> Any:
    """Return the mean and variance of the points, and scale `weights` to probabilities."""
    total, mean = splat(weights[0], 0.0), splat(weights[0], 0j)
    for m in range(0, size, 2):  # in pairs: the feedback loop waits for the end of these sums
        total += weights[m] + weights[m + 1]
        mean += weights[m] * points[m] + weights[m + 1] * points[m + 1]
    scale = 1.0 / total
    mean *= scale
    variance = splat(total, 0.0)
    for m in range(size):
        variance += weights[m] * squared(points[m] - mean)
        weights[m] *= scale  # last, so that it compiles to nothing where nobody reads it
    return mean, variance * scale


@inline
def moments_adjoint(
    probabilities: Any, found: Any, points: Any, size: int, mean_bar: Any, variance_bar: Any
) -> None:
    """Replace the probabilities that gave the moments `found` by the gradients of their logs."""
    mean, variance = found
    for m in range(size):
        offset = points[m] - mean
        probabilities[m] *= dot(mean_bar, offset) + variance_bar * (squared(offset) - variance)


@inline
def _class_sum(
    work: Any, base: Any, table: Any, members: Any, count: int, at: int, max_log: bool
) -> Any:
    """Weigh the alternatives members[at] against their best. Return its metric and the sum."""
    top = splat(base[0], -math.inf)
    for i in range(count):
        metric = base[members[at, i, 0]] + table[members[at, i, 1]]
        work[i] = metric
        top = maximum(top, metric)
    total = splat(top, 0.0)
    for i in range(count):
        weight = where(work[i] < top, 0.0, splat(top, 1.0)) if max_log else exp(work[i] - top)
        work[i] = weight
        total += weight
    return top, total


@inline
def bit_llr(
    work: Any, base: Any, table: Any, members: Any, count: int, bit: int, max_log: bool
) -> Any:
    """Return a bit's LLR, before clipping. An alternative's metric is base + table[its label].

    `members` comes from `split_members`; `count` is half the number of alternatives.
    """
    top_zero, zeros = _class_sum(work, base, table, members, count, 2 * bit, max_log)
    top_one, ones = _class_sum(work, base, table, members, count, 2 * bit + 1, max_log)
    return top_zero - top_one if max_log else (top_zero - top_one) + log_ratio(zeros, ones)


@inline
def bit_llr_adjoint(
    base_bar: Any,
    table_bar: Any,
    llr_bar: Any,
    work: Any,
    base: Any,
    table: Any,
    members: Any,
    count: int,
    bit: int,
    max_log: bool,
) -> None:
    """Add to `base_bar` and `table_bar`."""
    for value in range(2):
        at = 2 * bit + value
        scale = (
            (1 - 2 * value)
            * llr_bar
            / _class_sum(work, base, table, members, count, at, max_log)[1]
        )
        for i in range(count):
            share = work[i] * scale
            base_bar[members[at, i, 0]] += share
            table_bar[members[at, i, 1]] += share


@inline
def unless_saturated(gradient: Any, output: Any, limit: float = OUTPUT_LIMIT) -> Any:
    """Drop the gradient of an output that has been clipped."""
    return where(maximum(output, 0.0 - output) < limit, gradient, 0.0)


def split_members(bits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """List the alternatives by bit and value: row 2j + b holds (index, label) where bit j is b."""
    order = bits.T.argsort(axis=1, kind="stable").reshape(2 * bits.shape[1], -1)
    return np.ascontiguousarray(np.stack([order, labels[order]], axis=-1))
