"""Kernels for `definitions.feedback`, `stretched_feedback` and `equalize`.

The NEAR newest symbols and their taps stay in registers; any older ones come from memory.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_block, per_run
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.cuda.points import constants_for, load_axes, posterior, posterior_adjoint
from torchdfe.ops.cuda.threads import (
    add,
    add_inner,
    add_product,
    add_scaled,
    choose,
    conj,
    dot,
    indices,
    item,
    load,
    load_number,
    load_numbers,
    load_run,
    own_block,
    own_run,
    scaled,
    store,
    store_number,
    store_run,
    subtract,
    within,
    zeros,
)
from torchdfe.ops.definitions.feedback import FEEDBACK_LIMIT

_LIMIT = tl.constexpr(FEEDBACK_LIMIT)
_NEAR_BYTES = 96  # of one part of the near taps
_FAR_RUN = tl.constexpr(8)  # the far taps whose loads are issued together


@triton.jit
def _settings(causal, variance, gain, own, index, reach, NEAR: tl.constexpr):
    """Return a stretch's near taps, oldest first, 1/ve and the gain."""
    taps = load_numbers(causal, item(own, (index + 1) * reach - NEAR), NEAR)
    return taps, 1 / load(variance, item(own, index)), load(gain, item(own, index))


@triton.jit
def _inputs(sources, own, k, sizes, AHEAD: tl.constexpr, FUTURE: tl.constexpr, Q: tl.constexpr):
    """Return the newest sample and mean that symbol k needs, and its priors."""
    size, n_samples = sizes
    sample = load_number(sources[0], within(own, k + AHEAD, n_samples))
    mean = load_number(sources[1], within(own, k + FUTURE, size)) if FUTURE else sample
    return sample, mean, load_run(sources[2], within(own, k, size, Q), Q)


@triton.jit
def _spread(sums, taps, value, SIGN: tl.constexpr):
    """A filter in transposed form. Each sum is a symbol on its way to be decided."""
    LAST: tl.constexpr = len(taps) - 1
    added = [add_product(sums[j], taps[LAST - j], value, SIGN) for j in indices(len(taps))]
    return added + sums[len(taps) :]


@kernel
def _forward(
    count, samples, forward, means, causal, variance, gain, prior_llr, points,
    symbols, fed_back, posterior_var, size, n_samples, reach, stretch,
    WINDOW: tl.constexpr, AHEAD: tl.constexpr, FUTURE: tl.constexpr, NEAR: tl.constexpr,
    FAR: tl.constexpr, STRETCHED: tl.constexpr, Q: tl.constexpr, AXES: tl.constexpr,
    HARD: tl.constexpr, RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """With a WINDOW, it also runs f, which sees AHEAD samples on, and the FUTURE taps of g."""
    own, axes = own_block(count, ROWS), load_axes(points, Q, AXES)
    taps, precision, ratio = _settings(causal, variance, gain, own, 0, reach, NEAR)
    sources, sizes, zero = (samples, means, prior_llr), (size, n_samples), zeros(ratio, 2)
    f, future = (
        load_numbers(forward, own, WINDOW),
        load_numbers(causal, item(own, reach + 1), FUTURE),
    )
    sums, past = [zero for _ in indices(WINDOW + FUTURE)], [zero for _ in indices(NEAR)]
    begin = tl.full([], -(AHEAD if AHEAD > FUTURE else FUTURE), tl.int32)
    ahead = [_inputs(sources, own, begin + u, sizes, AHEAD, FUTURE, Q) for u in indices(RUN)]
    for first in range(begin, size, RUN):
        now = ahead  # the next run's loads fly while this one is computed
        ahead = [
            _inputs(sources, own, first + RUN + u, sizes, AHEAD, FUTURE, Q) for u in indices(RUN)
        ]
        for u in tl.static_range(RUN):
            k = first + u
            estimate, mean, llr = now[u]
            if WINDOW:
                sums = _spread(_spread(sums, f, estimate, 1), future, mean, -1)
                estimate, sums = sums[0], sums[1:] + [zero]
            if STRETCHED and k % stretch == 0:
                taps, precision, ratio = _settings(
                    causal, variance, gain, own, k // stretch, reach, NEAR
                )
            if FAR:
                row = item(own, k // stretch * reach)
                for oldest in range(tl.maximum(reach - k, 0), reach - NEAR, _FAR_RUN):
                    far = [within(row, oldest + j, reach - NEAR) for j in indices(_FAR_RUN)]
                    old = [within(own, k - reach + oldest + j, k - NEAR) for j in indices(_FAR_RUN)]
                    estimate = add_inner(
                        estimate,
                        [load_number(causal, x) for x in far],
                        [load_number(fed_back, x) for x in old],
                        -1,
                    )
            estimate = add_inner(estimate, taps, past, -1)
            mean, spread = posterior(axes, estimate, precision, llr, HARD)
            fed = [clip(x, _LIMIT) for x in add_scaled(mean, subtract(mean, estimate), ratio)]
            past, place = (past + [choose(k >= 0, fed, zero)])[1:], within(own, k, size)
            store_number(symbols, place, estimate)
            store_number(fed_back, place, fed)
            store(posterior_var, place, spread)


@triton.jit
def _saved(tensors, own, k, size, Q: tl.constexpr):
    place = within(own, k, size)
    numbers = [load_number(x, place) for x in tensors[:4]]
    return numbers + [load(tensors[4], place), load_run(tensors[5], within(own, k, size, Q), Q)]


@kernel
def _backward(
    count, symbols_bar, fed_back_bar, posterior_var_bar, symbols, fed_back,
    causal, variance, gain, prior_llr, points, filtered_bar, variance_bar, gain_bar, llr_bar,
    size, reach, stretch, NEAR: tl.constexpr, FAR: tl.constexpr,
    Q: tl.constexpr, AXES: tl.constexpr, HARD: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own, axes, sets = own_block(count, ROWS), load_axes(points, Q, AXES), tl.cdiv(size, stretch)
    tensors = symbols, fed_back, symbols_bar, fed_back_bar, posterior_var_bar, prior_llr
    ahead = _saved(tensors, own, size - 1, size, Q)
    zero = zeros(ahead[4], 2)
    owed = [zero for _ in indices(NEAR)]  # to the feedback of the symbols before, oldest first
    for back in range(sets):
        index = sets - 1 - back
        taps, precision, ratio = _settings(causal, variance, gain, own, index, reach, NEAR)
        ve_bar, ratio_bar, end = zero[0], zero[0], tl.minimum((index + 1) * stretch, size)
        for step in range(end - index * stretch):
            k = end - 1 - step
            estimate, fed, estimate_bar, fed_bar, spread_bar, llr = ahead
            ahead, later = _saved(tensors, own, k - 1, size, Q), [zero] + owed
            fed_bar = add(fed_bar, later[NEAR])
            if FAR:
                for lag in range(NEAR + 1, tl.minimum(reach + 1, size - k)):
                    tap = load_number(causal, item(own, ((k + lag) // stretch + 1) * reach - lag))
                    pull = load_number(filtered_bar, item(own, k + lag))
                    fed_bar = add_product(fed_bar, conj(tap), pull, -1)
            fed_bar = [tl.where(tl.abs(fed[i]) < _LIMIT, fed_bar[i], 0.0) for i in indices(2)]
            ratio_bar += dot(fed_bar, subtract(fed, estimate))  # μ - xe = (xd - xe) / (1 + gain)
            estimate_bar, bits_bar = add_scaled(estimate_bar, fed_bar, ratio * -1), zeros(ratio, Q)
            if not HARD:
                bits_bar, seen_bar, noise_bar = posterior_adjoint(
                    axes, estimate, precision, llr, scaled(fed_bar, 1 + ratio), spread_bar
                )
                estimate_bar, ve_bar = add(estimate_bar, seen_bar), ve_bar + noise_bar
            store_run(llr_bar, item(own, k * Q), bits_bar)
            store_number(filtered_bar, item(own, k), estimate_bar)
            owed = [add_product(later[j], conj(taps[j]), estimate_bar, -1) for j in indices(NEAR)]
        store(variance_bar, item(own, index), ve_bar)
        store(gain_bar, item(own, index), ratio_bar / (1 + ratio))


@kernel
def _taps_adjoint(
    count, shift, filtered_bar, fed_back, causal_bar, size, reach, stretch, ROWS: tl.constexpr
):
    """A thread takes one tap of one stretch, which keeps this sum out of the long recursion."""
    own, run = own_run(count, shift, ROWS)
    first, lag = (run // reach * stretch).to(tl.int32), (reach - run % reach).to(tl.int32)
    end, found = (
        tl.minimum(first + stretch, size),
        zeros(tl.zeros([ROWS], fed_back.dtype.element_ty), 2),
    )
    for k in range(0, stretch, _FAR_RUN):
        times = [first + k + j for j in indices(_FAR_RUN)]
        pulls = [load_number(filtered_bar, within(own, t, end)) for t in times]
        past = [load_number(fed_back, within(own, t - lag, end)) for t in times]
        found = add_inner(found, pulls, past, -1)
    store_number(causal_bar, item(own, run, first < size), found)


def _constants(reach: int, points: Tensor, hard: bool) -> dict[str, Any]:
    most = 2 * _NEAR_BYTES // points.element_size()
    near = reach if reach <= most else most // 3
    return constants_for(points) | {"NEAR": near, "FAR": near < reach, "HARD": hard}


def run(
    samples: Tensor,
    filters: tuple[Tensor, Tensor, int, int] | None,
    causal: Tensor,
    *arguments: Any,
) -> list[Tensor]:
    """With `filters` (f, the means, N_p and g's own place), `causal` is all of g."""
    variance, gain, prior_llr, points, hard, *stretch = arguments
    blocks, size, _ = prior_llr.shape
    outs = [layout.empty(like, blocks, size) for like in (samples, samples, variance)]
    forward, means, before, reach = filters or (samples, samples, 0, causal.shape[-1])
    window = forward.shape[1] if filters else 0
    constants = _constants(reach, points, hard) | {
        "WINDOW": window,
        "AHEAD": max(window - 1 - before, 0),
        "FUTURE": causal.shape[1] - 1 - reach if filters else 0,
        "STRETCHED": bool(stretch),
    }
    is_small = constants["Q"] // constants["AXES"] <= 3 and not (constants["FAR"] or stretch)
    samples = layout.blocks_last(samples)
    tensors = samples, *((forward, means) if filters else (samples, samples)), causal
    sizes = size, samples.shape[1], reach, *(stretch or [size])
    per_block(
        _forward, blocks, *tensors, variance, gain, prior_llr, points, *outs, *sizes,
        RUN=2 if is_small else 1, **constants,
    )  # fmt: skip
    return outs


def forward(filtered: Tensor, *arguments: Any) -> list[Tensor]:
    return run(filtered, None, *arguments)


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> list[Tensor]:
    _, causal, _, _, prior_llr, points, hard, *stretch = arguments
    (blocks, size, _), reach, fed_back = (
        prior_llr.shape,
        causal.shape[-1],
        layout.blocks_last(results[1]),
    )
    filtered_bar, causal_bar, *others = outs = [layout.empty(x) for x in arguments[:5]]
    sizes, saved = (size, reach, *(stretch or [size])), (results[0], fed_back, *arguments[1:6])
    constants = _constants(reach, points, hard)
    per_block(_backward, blocks, *gradients, *saved, filtered_bar, *others, *sizes, **constants)
    per_run(
        _taps_adjoint, blocks, causal.shape[1:].numel(), filtered_bar, fed_back, causal_bar, *sizes
    )
    return outs
