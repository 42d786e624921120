"""A symbol's posterior over the points, in one thread, and its adjoint.

Square QAM is two independent problems, each with real points and every other bit. Any other
constellation is one such `axis`, with complex points. A thread holds a group of at most 16 of an
axis's points, which share the high bits of their labels, and loops over the further groups.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.axes import split_points
from torchdfe.ops.cuda.launch import on_host
from torchdfe.ops.cuda.metrics import (
    bit_metrics,
    label_metrics,
    largest,
    priors_adjoint,
    unclipped,
    with_priors,
)
from torchdfe.ops.cuda.numbers import LOG2E, maximum, reciprocal
from torchdfe.ops.cuda.threads import (
    add,
    add_scaled,
    choose,
    dot,
    indices,
    joined,
    scaled,
    subtract,
    total,
)


@triton.constexpr_function
def high_bits(bits: int) -> int:
    """The bits of an axis that number its groups."""
    return max(bits - 4, 0)


def constants_for(points: Tensor) -> dict[str, Any]:
    known = on_host(points)
    axes = 1 if known is None else len(split_points(known))
    return {"Q": len(points).bit_length() - 1, "AXES": axes}


@triton.jit
def _point(points, spacing, label, BITS: tl.constexpr, PARTS: tl.constexpr):
    place = label
    if PARTS == 1:  # the other axis's bits stand between, and are 0
        place = total([(label >> q & 1) << 2 * q for q in indices(BITS)])
    return [tl.load(points + place * spacing + part) for part in indices(PARTS)]


@triton.jit
def load_axes(points, Q: tl.constexpr, AXES: tl.constexpr):
    """Return each axis: where its points are, their spacing in memory, and its first group."""
    BITS: tl.constexpr = Q // AXES
    GROUP: tl.constexpr = 1 << (BITS - high_bits(BITS))
    found, zero = [], tl.full([], 0, tl.int32)
    for a in tl.static_range(AXES):
        start, spacing = points + a, zero + (2 * AXES >> a)
        first = [_point(start, spacing, zero + m, BITS, 2 // AXES) for m in indices(GROUP)]
        found = found + [(start, spacing, first)]
    return found


@triton.jit
def group_of(axis, high, BITS: tl.constexpr):
    """Return the points whose labels begin with `high`."""
    start, spacing, first = axis
    if len(first) < 1 << BITS:
        lowest = tl.full([], len(first), tl.int32) * high
        first = [
            _point(start, spacing, lowest + m, BITS, len(first[0])) for m in indices(len(first))
        ]
    return first


@triton.jit
def split_bits(llr, high):
    """Return the metrics of a group's own high bits, and both metrics of each low one."""
    HIGH: tl.constexpr = high_bits(len(llr))
    bits = bit_metrics(llr)
    own = [tl.where(is_one(high, q, HIGH), bits[q][1], bits[q][0]) for q in indices(HIGH)]
    return own, bits[HIGH:]


@triton.jit
def is_one(label, bit, BITS: tl.constexpr):
    return label >> (BITS - 1 - bit) & 1 == 1


@triton.jit
def distances(seen, precision, group):
    """-|seen - point|²·precision, without the term common to all points."""
    along, own = scaled(seen, precision * (2 * LOG2E)), precision * -LOG2E
    return [dot([own] + along, [dot(point, point)] + point) for point in group]


@triton.jit
def _group_metrics(axis, seen, precision, llr, high):
    """Return a group's points, their metrics, and the term that these share."""
    group = group_of(axis, high, len(llr))
    own, low = split_bits(llr, high)
    if seen is None:
        metrics = label_metrics(low)
    else:
        metrics = with_priors(distances(seen, precision, group), indices(len(group)), low)
    return group, metrics, own


@triton.jit
def _group_moments(axis, seen, precision, llr, high, HARD: tl.constexpr):
    """Return the largest metric, the total weight beside it, the variance and the mean."""
    group, metrics, shared = _group_metrics(axis, seen, precision, llr, high)
    top = largest(metrics)
    if HARD:
        weight, variance = tl.zeros_like(top), tl.zeros_like(top)
        mean = add([weight, weight][: len(group[0])], group[len(group) - 1])
        for m in tl.static_range(len(group) - 2, -1, -1):
            mean = choose(metrics[m] == top, group[m], mean)
    else:
        weights = [tl.exp2(x - top) for x in metrics]
        weight = total(weights)
        scale = reciprocal(weight)
        mean = [dot(weights, [x[part] for x in group]) * scale for part in indices(len(group[0]))]
        # About the mean: E|x|² - |mean|² would cancel when one point is certain.
        gaps = [subtract(x, mean) for x in group]
        variance = dot(weights, [dot(x, x) for x in gaps]) * scale
    return total([top] + shared), weight, variance, mean


@triton.jit
def _moments(axis, seen, precision, llr, HARD: tl.constexpr):
    top, weight, variance, mean = _group_moments(axis, seen, precision, llr, 0, HARD)
    if high_bits(len(llr)) > 0:
        for high in range(1, 1 << high_bits(len(llr))):
            own_top, own_weight, own_variance, own_mean = _group_moments(
                axis, seen, precision, llr, high, HARD
            )
            new_top = maximum(top, own_top)
            if HARD:
                mean = choose(own_top > top, own_mean, mean)
            else:
                weights = [weight * tl.exp2(top - new_top), own_weight * tl.exp2(own_top - new_top)]
                weight, gap = total(weights), subtract(own_mean, mean)
                shares = scaled(weights, reciprocal(weight))
                variance = dot(shares, [tl.fma(shares[1], dot(gap, gap), variance), own_variance])
                mean = add_scaled(mean, gap, shares[1])
            top = new_top
    return top, weight, variance, mean


@triton.jit
def on_axis(number, a: tl.constexpr, AXES: tl.constexpr):
    return number if AXES == 1 else number[a : a + 1]


@triton.jit
def posterior(axes, seen, precision, llr, HARD: tl.constexpr = False):
    """Return the mean and the variance of a symbol with priors, which may have been `seen`."""
    AXES: tl.constexpr = len(axes)
    found = [
        _moments(
            axes[a], None if seen is None else on_axis(seen, a, AXES), precision, llr[a::AXES], HARD
        )
        for a in indices(AXES)
    ]
    return joined([x[3] for x in found]), total([x[2] for x in found])


@triton.jit
def group_adjoint(metrics_bar, group):
    """Return Σ metrics_bar·point, and Σ metrics_bar·|point|² after it."""
    columns = [[x[part] for x in group] for part in indices(len(group[0]))]
    return [dot(metrics_bar, column) for column in columns + [[dot(x, x) for x in group]]]


@triton.jit
def symbol_adjoint(of_axes, seen, precision, llr):
    """Return the gradients of the LLRs, of what was seen, and of its variance.

    Each axis has given those of its LLRs, and then `group_adjoint`, summed over its groups.
    """
    AXES: tl.constexpr = len(of_axes)
    BITS: tl.constexpr = len(llr) // AXES
    llr_bar = unclipped([of_axes[q % AXES][q // AXES] for q in indices(len(llr))], llr)
    pull, power = joined([x[BITS:-1] for x in of_axes]), total([x[len(x) - 1] for x in of_axes])
    variance_bar = (power - 2 * dot(pull, seen)) * precision * precision
    return llr_bar, scaled(pull, 2 * precision), variance_bar


@triton.jit
def _moments_adjoint(axis, seen, precision, llr, mean_bar, variance_bar):
    top, weight, variance, mean = _moments(axis, seen, precision, llr, False)
    HIGH: tl.constexpr = high_bits(len(llr))
    found = [tl.zeros_like(top) for _ in indices(len(llr) + len(mean) + 1)]
    for high in range(1 << HIGH):
        group, metrics, shared = _group_metrics(axis, seen, precision, llr, high)
        own_top = largest(metrics)
        scale = tl.exp2(total([own_top] + shared) - top) * reciprocal(weight)
        gaps = [subtract(x, mean) for x in group]
        pulls = [dot(mean_bar + [variance_bar], x + [dot(x, x) - variance]) for x in gaps]
        bars = [tl.exp2(metrics[m] - own_top) * scale * pulls[m] for m in indices(len(group))]
        high_bar = [tl.where(is_one(high, q, HIGH), 0.0, total(bars)) for q in indices(HIGH)]
        low_bar = priors_adjoint(bars, indices(len(group)), len(llr) - HIGH)
        found = add(found, high_bar + low_bar + group_adjoint(bars, group))
    return found


@triton.jit
def posterior_adjoint(axes, seen, precision, llr, mean_bar, variance_bar):
    """See `symbol_adjoint`. If nothing was seen, only the LLRs' gradients mean anything."""
    AXES: tl.constexpr = len(axes)
    found = [
        _moments_adjoint(
            axes[a], None if seen is None else on_axis(seen, a, AXES), precision, llr[a::AXES],
            on_axis(mean_bar, a, AXES), variance_bar,
        )
        for a in indices(AXES)
    ]  # fmt: skip
    return symbol_adjoint(found, mean_bar if seen is None else seen, precision, llr)
