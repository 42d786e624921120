"""Kernels for `definitions.demap`."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import kernel
from torchdfe.ops.cuda.metrics import (
    IMPOSSIBLE,
    add_sums,
    bit_llr,
    bit_llr_adjoint,
    bit_of,
    bit_sums,
    bit_sums_adjoint,
    priors_adjoint,
    sum_of,
    weight,
    with_priors,
)
from torchdfe.ops.cuda.points import (
    distances,
    group_adjoint,
    group_of,
    is_one,
    load_axes,
    on_axis,
    split_bits,
    symbol_adjoint,
)
from torchdfe.ops.cuda.symbols import own_symbols, run
from torchdfe.ops.cuda.threads import (
    add,
    indices,
    load_run,
    store,
    store_number,
    store_run,
    total,
    zeros,
)
from torchdfe.ops.definitions import demap as definition
from torchdfe.ops.definitions import soft_map


@triton.jit
def _side(likelihoods, own, low, high, BIT: tl.constexpr, MAX_LOG: tl.constexpr):
    """Return a group's metrics without a bit's prior, their sums, and those with the high bits."""
    LOW: tl.constexpr = BIT - len(own)
    metrics = with_priors(likelihoods, indices(len(likelihoods)), low, LOW if LOW >= 0 else -1)
    if LOW >= 0:
        sums = bit_sums(metrics, bit_of(indices(len(metrics)), LOW, len(low)), MAX_LOG)
        tops = [total([x[0]] + own) for x in sums]
    else:  # the whole group lies on one side
        sums = [sum_of(metrics, MAX_LOG) for _ in indices(2)]
        top = total([sums[0][0]] + own[:BIT] + own[BIT + 1 :])
        one = is_one(high, BIT, len(own))
        tops = [tl.where(one, IMPOSSIBLE, top), tl.where(one, top, IMPOSSIBLE)]
    return metrics, sums, [(tops[value], sums[value][1]) for value in indices(2)]


@triton.jit
def _group_sums(axis, seen, precision, llr, high, MAX_LOG: tl.constexpr):
    own, low = split_bits(llr, high)
    likelihoods = distances(seen, precision, group_of(axis, high, len(llr)))
    return [_side(likelihoods, own, low, high, q, MAX_LOG)[2] for q in indices(len(llr))]


@triton.jit
def _sums(axis, seen, precision, llr, MAX_LOG: tl.constexpr):
    """Return the sums of each bit's zeros and ones."""
    sums = _group_sums(axis, seen, precision, llr, 0, MAX_LOG)
    if len(axis[2]) < 1 << len(llr):
        for high in range(1, (1 << len(llr)) // len(axis[2])):
            more = _group_sums(axis, seen, precision, llr, high, MAX_LOG)
            sums = [
                [add_sums(sums[q][value], more[q][value], MAX_LOG) for value in indices(2)]
                for q in indices(len(llr))
            ]
    return sums


@kernel
def _forward(
    count, shift, points, symbols, variance, prior_llr, out, size, varies,
    Q: tl.constexpr, AXES: tl.constexpr, MAX_LOG: tl.constexpr, RUN: tl.constexpr,
    ROWS: tl.constexpr,
):  # fmt: skip
    axes = load_axes(points, Q, AXES)
    own = own_symbols(count, shift, size, varies, symbols, variance, prior_llr, Q, RUN, ROWS)
    for u in tl.static_range(RUN):
        _, bits, llr, seen, noise = own[u]
        sums = [
            _sums(axes[a], on_axis(seen, a, AXES), 1 / noise, llr[a::AXES], MAX_LOG)
            for a in indices(AXES)
        ]
        store_run(out, bits, [bit_llr(sums[q % AXES][q // AXES], MAX_LOG) for q in indices(Q)])


@triton.jit
def _axis_adjoint(axis, seen, precision, llr, out_bar, MAX_LOG: tl.constexpr):
    M: tl.constexpr = len(axis[2])
    sums, found = (
        _sums(axis, seen, precision, llr, MAX_LOG),
        zeros(precision, len(llr) + len(seen) + 1),
    )
    pulls = [bit_llr_adjoint(out_bar[q], sums[q], MAX_LOG) for q in indices(len(llr))]
    for high in range((1 << len(llr)) // M):
        group = group_of(axis, high, len(llr))
        own, low = split_bits(llr, high)
        likelihoods = distances(seen, precision, group)
        likelihoods_bar, llr_bar = zeros(precision, M), zeros(precision, len(llr))
        for bit in tl.static_range(len(llr)):
            metrics, own_sums, whole = _side(likelihoods, own, low, high, bit, MAX_LOG)
            shares = [
                pulls[bit][side] * weight(whole[side][0], sums[bit][side][0], MAX_LOG)
                for side in indices(2)
            ]
            if bit < len(own):
                shares = [total(shares), total(shares)]
            bars = bit_sums_adjoint(
                shares, metrics, bit_of(indices(M), bit - len(own), len(low)), own_sums, MAX_LOG
            )
            high_bar = [
                tl.where(is_one(high, j, len(own)) | (j == bit), 0.0, total(bars))
                for j in indices(len(own))
            ]
            low_bar = priors_adjoint(bars, indices(M), len(low), bit - len(own))
            likelihoods_bar, llr_bar = add(likelihoods_bar, bars), add(llr_bar, high_bar + low_bar)
        found = add(found, llr_bar + group_adjoint(likelihoods_bar, group))
    return found


@kernel
def _backward(
    count, shift, points, symbols, variance, prior_llr, out_bar, symbols_bar, variance_bar, llr_bar,
    size, varies,
    Q: tl.constexpr, AXES: tl.constexpr, MAX_LOG: tl.constexpr, RUN: tl.constexpr,
    ROWS: tl.constexpr,
):  # fmt: skip
    axes = load_axes(points, Q, AXES)
    own = own_symbols(count, shift, size, varies, symbols, variance, prior_llr, Q, RUN, ROWS)
    place, bits, llr, seen, noise = own[0]
    pulls = load_run(out_bar, bits, Q)
    found = [
        _axis_adjoint(
            axes[a], on_axis(seen, a, AXES), 1 / noise, llr[a::AXES], pulls[a::AXES], MAX_LOG
        )
        for a in indices(AXES)
    ]
    bits_bar, seen_bar, noise_bar = symbol_adjoint(found, seen, 1 / noise, llr)
    store_run(llr_bar, bits, bits_bar)
    store_number(symbols_bar, place, seen_bar)
    store(variance_bar, place, noise_bar)


def forward(*arguments: Any) -> Tensor:
    *inputs, points, max_log = arguments
    return run(_forward, inputs, points, [definition.outputs(*inputs)], 4, MAX_LOG=max_log)[0]


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    *inputs, points, max_log = arguments
    outs = *soft_map.outputs(inputs[2], points), definition.outputs(*inputs)
    found = run(_backward, [*inputs, *gradients], points, outs, 1, MAX_LOG=max_log)
    return [found[0], found[1].sum_to_size(inputs[1].shape), found[2]]
