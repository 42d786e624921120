"""The forward kernels for `definitions.list_search`, with a block's N survivors in registers.

A survivor's history is its labels, packed into one integer with the newest lowest. Where a branch
must find its own parent or successor, those pass through a scratch row in memory.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from torchdfe.ops import layout
from torchdfe.ops.cuda.band import parts_of
from torchdfe.ops.cuda.lanes import list_search as lanes
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.metrics import IMPOSSIBLE, add_sums, bit_llr, bit_metrics, log_sum, sum_of
from torchdfe.ops.cuda.numbers import LN2, LOG2E, clip, log2, maximum, minimum, reciprocal
from torchdfe.ops.cuda.points import is_one
from torchdfe.ops.cuda.threads import (
    add,
    add_product,
    conj,
    dot,
    indices,
    item,
    joined,
    load,
    load_number,
    load_run,
    own_block,
    store,
    store_number,
    store_run,
    subtract,
    total,
    within,
    zeros,
)
from torchdfe.ops.definitions.list_search import outputs

_MOST_BYTES = 64  # of the survivors' α
_MOST_TAPS = 16
_MOST_BRANCHES = 1024  # so that a key keeps most of its digits
_LOWEST = tl.constexpr(-1e38)


@triton.jit
def _merged(keys, SPAN: tl.constexpr, MIRRORED: tl.constexpr):
    """The steps of a bitonic merge of each SPAN keys, into falling order."""
    if SPAN > 1:
        PARTNER: tl.constexpr = SPAN - 1 if MIRRORED else SPAN // 2
        keys = [
            minimum(keys[i], keys[i ^ PARTNER])
            if i & SPAN // 2
            else maximum(keys[i], keys[i ^ PARTNER])
            for i in indices(len(keys))
        ]
        keys = _merged(keys, SPAN // 2, False)
    return keys


@triton.jit
def _sorted(keys, DEPTH: tl.constexpr):
    for level in tl.static_range(DEPTH):
        keys = _merged(keys, 2 << level, True)
    return keys


@triton.jit
def _model(arrays, own, k, size, varies, Q: tl.constexpr, PARTS: tl.constexpr):
    precision, means, variances, prior_llr = arrays
    place = within(own, k, size)
    variance = load(variances, item(own, k * varies, place[2]))
    return (
        load(precision, place),
        load_number(means, place, PARTS),
        variance,
        load_run(prior_llr, within(own, k, size, Q), Q),
    )


@triton.jit
def _point(points, label, PARTS: tl.constexpr):
    return [tl.load(points + label * PARTS + part) for part in indices(PARTS)]


@triton.jit
def _of_point(points, m, mean, spread, bits):
    """Return the point m, the metric that divides its Gaussian out, and those of its bits."""
    point, own = (
        _point(points, m, len(mean)),
        [tl.where(is_one(m, q, len(bits)), bits[q][1], bits[q][0]) for q in indices(len(bits))],
    )
    return point, _power(point, mean) * spread, own


@triton.jit
def _power(first, second):
    gap = subtract(first, second)
    return dot(gap, gap)


@triton.jit
def _estimate(filtered, taps, history, points, Q: tl.constexpr):
    for lag in tl.static_range(len(taps)):
        point = _point(points, (history >> lag * Q).to(tl.int32) & (1 << Q) - 1, len(filtered))
        filtered = add_product(filtered, conj(taps[lag]), point, -1)
    return filtered


@triton.jit
def _whitened(filtered, causal, own, k, size, REACH: tl.constexpr, PARTS: tl.constexpr):
    row = within(own, k, size, REACH)
    taps = [load_number(causal, item(row, lag, lag < k), PARTS) for lag in indices(REACH)]
    return load_number(filtered, within(own, k, size), PARTS), taps


@kernel
def _search(
    count, filtered, causal, precision, means, variances, prior_llr, points,
    kept, choices, scores, histories, losses, size, varies,
    N: tl.constexpr, DEPTH: tl.constexpr, REACH: tl.constexpr, Q: tl.constexpr, PARTS: tl.constexpr,
    ROWS: tl.constexpr,
):  # fmt: skip
    """A key is a score with its branch in the lowest bits, and the best keys are a sorted list."""
    WIDTH: tl.constexpr = 1 << DEPTH
    MASK: tl.constexpr = (WIDTH << Q) - 1
    FLOAT: tl.constexpr = kept.dtype.element_ty
    WORD: tl.constexpr = tl.int32 if tl.float32 == FLOAT else tl.int64
    own, arrays = own_block(count, ROWS), (precision, means, variances, prior_llr)
    alpha = [tl.full([ROWS], IMPOSSIBLE if n else 0, FLOAT) for n in indices(N)]
    history, lowest = (
        zeros(tl.zeros([ROWS], histories.dtype.element_ty), N),
        tl.full([ROWS], _LOWEST, FLOAT),
    )
    ahead = _whitened(filtered, causal, own, size * 0, size, REACH, PARTS)
    model = _model(arrays, own, size * 0, size, varies, Q, PARTS)
    for k in range(size):
        estimates = [_estimate(ahead[0], ahead[1], past, points, Q) for past in history]
        weight, mean, spread, bits = (
            model[0] * -LOG2E,
            model[1],
            reciprocal(model[2]) * LOG2E,
            bit_metrics(model[3]),
        )
        ahead = _whitened(filtered, causal, own, k + 1, size, REACH, PARTS)
        model = _model(arrays, own, k + 1, size, varies, Q, PARTS)
        # A survivor leads if its branches do not merge with those of the next one.
        SHARED: tl.constexpr = (1 << (REACH - 1) * Q) - 1 if REACH else 0
        leads = [(history[n] ^ history[n + 1]) & SHARED != 0 for n in indices(N - 1)] + [
            own[0] >= 0
        ]
        store_run(kept, within(own, k, size, N * (1 + PARTS)), alpha + joined(estimates))
        store_run(histories, own, history)

        best = [lowest for _ in indices(WIDTH)]
        for m in range(1 << Q):
            point, gaussian, priors = _of_point(points, m, mean, spread, bits)
            path, prior, found = lowest, total([gaussian] + priors), []
            for n in tl.static_range(N):
                alone = tl.fma(weight, _power(estimates[n], point), alpha[n])
                path = tl.where(leads[n - 1], alone, log_sum([alone, path], False)) if n else alone
                found = found + [tl.where(leads[n], path + prior, IMPOSSIBLE)]
            store_run(scores, item(own, m * WIDTH), found)
            keys = [found[n].to(WORD, bitcast=True) & ~MASK | m * WIDTH + n for n in indices(N)]
            keys = _sorted(
                [x.to(FLOAT, bitcast=True) for x in keys] + [lowest for _ in indices(WIDTH - N)],
                DEPTH,
            )
            best = _merged(
                [maximum(best[n], keys[WIDTH - 1 - n]) for n in indices(WIDTH)], WIDTH, False
            )

        # Sorting the branches restores the survivors' order. After a NaN, any that exists will do.
        chosen = [(x.to(WORD, bitcast=True) & MASK).to(tl.int32) for x in best[:N]]
        chosen = _sorted(chosen + [chosen[0] * 0 - 1 for _ in indices(WIDTH - N)], DEPTH)[:N][::-1]
        parents = [tl.minimum(x & WIDTH - 1, N - 1) for x in chosen]
        found = [load(scores, item(own, chosen[n] & -WIDTH | parents[n])) for n in indices(N)]
        history = [
            load(histories, item(own, parents[n])) << Q | chosen[n] >> DEPTH for n in indices(N)
        ]
        flags = total([leads[n].to(tl.int32) << n for n in indices(N)])
        store_run(choices, within(own, k, size, N + 1), [x.to(tl.int16) for x in chosen + [flags]])
        weights = log_sum(found, False)
        alpha = [x - weights for x in found]
        store(losses, item(own, k), weights)


@kernel
def _smooth(
    count, precision, means, variances, prior_llr, pruned, points, kept, choices, betas,
    llr, averages, losses, size, varies,
    N: tl.constexpr, DEPTH: tl.constexpr, Q: tl.constexpr, PARTS: tl.constexpr, LIMIT: tl.constexpr,
    ROWS: tl.constexpr,
):  # fmt: skip
    own, arrays = own_block(count, ROWS), (precision, means, variances, prior_llr)
    lost = load(pruned, own) * LOG2E
    beta, impossible = zeros(lost, N), tl.full([ROWS], IMPOSSIBLE, lost.dtype)
    model = _model(arrays, own, size - 1, size, varies, Q, PARTS)
    ahead = load_run(kept, within(own, size - 1, size, N * (1 + PARTS)), N * (1 + PARTS))
    packed = load_run(choices, within(own, size - 1, size, N + 1), N + 1)
    for step in range(size):
        k, alpha, chosen = size - 1 - step, ahead[:N], [short.to(tl.int32) for short in packed]
        estimates = [ahead[N + n * PARTS : N + (n + 1) * PARTS] for n in indices(N)]
        weight, mean, spread, bits = (
            model[0] * -LOG2E,
            model[1],
            reciprocal(model[2]) * LOG2E,
            bit_metrics(model[3]),
        )
        store_run(betas, own, beta)
        searched, model = (
            load(losses, item(own, k)),
            _model(arrays, own, k - 1, size, varies, Q, PARTS),
        )
        ahead = load_run(kept, within(own, k - 1, size, N * (1 + PARTS)), N * (1 + PARTS))
        packed = load_run(choices, within(own, k - 1, size, N + 1), N + 1)

        beta, cursor = [impossible for _ in indices(N)], tl.full([ROWS], N, tl.int32)
        sums = [[(impossible, tl.zeros_like(lost)) for _ in indices(2)] for q in indices(Q)]
        for down in range(1 << Q):
            m = (1 << Q) - 1 - down
            point, gaussian, priors = _of_point(points, m, mean, spread, bits)
            hits = total(
                [tl.where(x >> DEPTH == m, 1 << (x & (1 << DEPTH) - 1), 0) for x in chosen[:N]]
            )
            later, onward = lost, []
            for n in tl.static_range(N - 1, -1, -1):
                cursor -= hits >> n & 1
                is_kept = (hits >> n & 1 == 1) & (cursor >= 0)
                entered = tl.where(is_kept, load(betas, item(own, cursor, is_kept)), lost)
                later = tl.where(chosen[N] >> n & 1 == 1, entered, later)
                onward = [tl.fma(weight, _power(estimates[n], point), later)] + onward
            prior = total([gaussian] + priors)
            top, weights = sum_of(add(alpha, onward), False)
            beta = [log_sum([beta[n], onward[n] + prior], False) for n in indices(N)]
            sums = [
                _counted(
                    sums[q],
                    (total([top, gaussian] + priors[:q] + priors[q + 1 :]), weights),
                    is_one(m, q, Q),
                )
                for q in indices(Q)
            ]

        joint = add(alpha, beta)
        top, weights = sum_of(joint, False)
        shares, whole = [tl.exp2(x - top) * reciprocal(weights) for x in joint], top + log2(weights)
        beta = [x - whole for x in beta]
        store_run(llr, within(own, k, size, Q), [clip(bit_llr(x, False), LIMIT) for x in sums])
        store_number(
            averages, item(own, k), [dot(shares, [x[i] for x in estimates]) for i in indices(PARTS)]
        )
        store(losses, item(own, k), (whole - searched) * LN2)


@triton.jit
def _counted(sums, more, one):
    """Add to the sum of a bit's zeros, or to that of its ones."""
    zeros_sum, ones_sum = sums
    if one:
        ones_sum = add_sums(ones_sum, more, False)
    else:
        zeros_sum = add_sums(zeros_sum, more, False)
    return [zeros_sum, ones_sum]


def forward(*arguments: Any) -> Any:
    filtered, causal, *model, pruned, points, survivors, limit = arguments
    (blocks, size, reach), bits, depth = (
        causal.shape,
        model[3].shape[2],
        (survivors - 1).bit_length(),
    )
    is_short = (
        survivors * pruned.element_size() <= _MOST_BYTES and 1 << depth + bits <= _MOST_BRANCHES
    )
    if not (is_short and reach < _MOST_TAPS and reach * bits < 64):
        return lanes.forward(*arguments)
    model, outs = [*map(layout.blocks_last, model)], [*map(layout.empty, outputs(*arguments))]
    kept = layout.empty(pruned, blocks, size, survivors, 1 + parts_of(points))
    choices = layout.empty(pruned, blocks, size, survivors + 1, dtype=torch.int16)
    scratch = layout.empty(pruned, blocks, 1 << depth + bits)
    word = torch.int32 if reach * bits < 32 else torch.int64
    histories, sizes = (
        layout.empty(pruned, blocks, survivors, dtype=word),
        (size, int(model[2].shape[1] > 1)),
    )
    stored, common = (
        (points, kept, choices, scratch),
        {"N": survivors, "DEPTH": depth, "Q": bits, "PARTS": parts_of(points)},
    )
    per_block(
        _search,
        blocks,
        filtered,
        causal,
        *model,
        *stored,
        histories,
        outs[2],
        *sizes,
        REACH=reach,
        **common,
    )
    per_block(_smooth, blocks, *model, pruned, *stored, *outs, *sizes, LIMIT=limit, **common)
    return outs


backward = lanes.backward
