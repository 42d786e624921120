"""The forward pass of `definitions.list_search`, and what the later passes share with it.

A tile of branches is [ROWS, M, N], with N a power of two whose spare places are impossible. The
trellis is two arrays, of floats and of indices. For each step they have planes of N values.
"""

import triton
import triton.language as tl

from torchdfe.ops.cuda.lanes.metrics import IMPOSSIBLE, label_metrics, log_sum, own_rows
from torchdfe.ops.cuda.lanes.tiles import inner, load
from torchdfe.ops.cuda.numbers import maximum

# Floats: α, both parts of e, the weights and the β of the survivors that leave the step.
ALPHA, REAL, IMAG, SCORE, BETA, FLOATS = map(tl.constexpr, range(6))
# Indices: the branches chosen, and M planes of the survivor that each branch enters, or -1.
CHOSEN, SUCCESSOR = map(tl.constexpr, range(2))


@triton.jit
def plane(array, at, index, PLANES: tl.constexpr, N: tl.constexpr):
    """Point to a plane [ROWS, N] of the steps `at`."""
    return array + (at[:, None] * PLANES + index) * N + tl.arange(0, N)[None, :]


@triton.jit
def successors(indices, at, M: tl.constexpr, N: tl.constexpr):
    first = plane(indices, at, SUCCESSOR, M + 1, N)
    return first[:, None, :] + tl.arange(0, M)[None, :, None] * N


@triton.jit
def total_of(branches):
    # No tile of branches is flattened: after a reshape, Triton 3.7 may sum over the wrong lanes.
    return tl.sum(tl.sum(branches, 2), 1)


@triton.jit
def entered(values, successor):
    """Give each branch the value [ROWS, N] of the survivor that it enters, if there is one."""
    # Triton cannot compile a gather across several warps unless both tiles have one shape.
    spread = tl.broadcast_to(values[:, None, :], successor.shape)
    return tl.gather(spread, tl.maximum(successor, 0), 2)


@triton.jit
def of_chosen(values, chosen):
    """Give each survivor the value [ROWS, M, N] of the branch that was chosen for it."""
    N: tl.constexpr = chosen.shape[1]
    parents = tl.gather(values, tl.broadcast_to((chosen % N)[:, None, :], values.shape), 2)
    labels = tl.arange(0, values.shape[1])[None, :, None]
    return tl.sum(tl.where(labels == (chosen // N)[:, None, :], parents, 0), 1)


@triton.jit
def offsets(floats, model, at, Q: tl.constexpr, N: tl.constexpr, COMPLEX: tl.constexpr):
    """Return both parts of e - x [ROWS, M, N] and of x - xa [ROWS, M], then D and 1/v."""
    precision, means, variances, points, shared = model
    labels = tl.arange(0, 1 << Q)[None, :]
    x_real, x_imag = load(points, labels, labels >= 0, COMPLEX)
    m_real, m_imag = load(means, at[:, None], at[:, None] >= 0, COMPLEX)
    real = tl.load(plane(floats, at, REAL, FLOATS, N))[:, None, :] - x_real[:, :, None]
    imag = tl.load(plane(floats, at, IMAG, FLOATS, N))[:, None, :] - x_imag[:, :, None]
    weight, prior = tl.load(precision + at), 1 / tl.load(variances + at // shared)
    return real, imag, x_real - m_real, x_imag - m_imag, weight, prior


@triton.jit
def branch_metrics(floats, model, at, Q: tl.constexpr, N: tl.constexpr, COMPLEX: tl.constexpr):
    """Return the metrics without ln P(x)."""
    real, imag, across, up, weight, prior = offsets(floats, model, at, Q, N, COMPLEX)
    gaussian = (across * across + up * up) * prior[:, None]
    return gaussian[:, :, None] - weight[:, None, None] * (real * real + imag * imag)


@triton.jit
def accumulate(values, groups, DEPTH: tl.constexpr, LOG: tl.constexpr):
    """Return the running sums, or log-sums, within each group of neighbouring survivors."""
    places = tl.zeros_like(groups) + tl.arange(0, 1 << DEPTH)[None, None, :]
    for level in tl.static_range(DEPTH):
        source = tl.maximum(places - (1 << level), 0)
        other = tl.gather(values, source, 2)
        if LOG:
            total = maximum(values, other) + tl.log(1 + tl.exp(-tl.abs(values - other)))
        else:
            total = values + other
        together = (places >= (1 << level)) & (tl.gather(groups, source, 2) == groups)
        values = tl.where(together, total, values)
    return values


@triton.jit
def extend(history, chosen, lag):
    """Give the chosen branches their parents' labels [ROWS, RING, N], and their own."""
    N: tl.constexpr = chosen.shape[1]
    parents = tl.gather(history, tl.zeros_like(history) + (chosen % N)[:, None, :], 2)
    oldest = lag[:, :, None] == history.shape[1] - 1
    return tl.where(oldest, (chosen // N)[:, None, :], parents)


@triton.jit
def _leaders(history, compared, survivors, DEPTH: tl.constexpr):
    last: tl.constexpr = (1 << DEPTH) - 1
    places = tl.zeros([history.shape[0], 1], tl.int32) + tl.arange(0, last + 1)[None, :]
    following = tl.zeros_like(history) + tl.minimum(places + 1, last)[:, None, :]
    differs = (history != tl.gather(history, following, 2)) & compared[:, :, None]
    ends = (tl.sum(differs.to(tl.int32), 1) > 0) | (places >= survivors - 1)
    leaders = tl.where(ends, places, last)
    for level in tl.static_range(DEPTH):
        later = tl.gather(leaders, tl.minimum(places + (1 << level), last), 1)
        leaders = tl.minimum(leaders, later)
    return leaders


@triton.jit
def _count(mask):
    return total_of(mask.to(tl.int32))


@triton.jit
def _rank(mask):
    """Count the marked branches before each one."""
    ones = mask.to(tl.int32)
    by_point = tl.sum(ones, 2)
    return (tl.cumsum(by_point, 1) - by_point)[:, :, None] + tl.cumsum(ones, 2) - ones


@triton.jit
def _choose(scores, valid, wanted):
    """Mark the `wanted` largest valid scores of each block; among equal ones, the first.

    A bisection on the floats' bits finds the threshold, and needs no sort.
    """
    TOP: tl.constexpr = scores.dtype.primitive_bitwidth - 1
    bits = scores.to(tl.int32 if TOP == 31 else tl.int64, bitcast=True)
    keys = tl.where(bits < 0, bits ^ ((1 << TOP) - 1), bits)
    bit, low = tl.full([], 1 << (TOP - 1), keys.dtype), tl.zeros([keys.shape[0]], keys.dtype)
    found = _count(valid & (keys >= 0))
    low = tl.where(found >= wanted, low, low - bit - bit)
    while (bit > 0) & (tl.max(tl.abs(found - wanted), 0) > 0):
        above = _count(valid & (keys >= (low + bit)[:, None, None]))
        low = tl.where(above >= wanted, low + bit, low)
        found = tl.where(above >= wanted, above, found)
        bit = bit >> 1
    better, level = valid & (keys > low[:, None, None]), valid & (keys == low[:, None, None])
    room = wanted - _count(better)
    return better | (level & (_rank(level) < room[:, None, None]))


@triton.jit
def search(
    count, filtered, causal, precision, means, variances, prior_llr, points, floats, indices,
    size, reach, shared, survivors, ROWS: tl.constexpr,
    Q: tl.constexpr, DEPTH: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr,
):  # fmt: skip
    M: tl.constexpr = 1 << Q
    N: tl.constexpr = 1 << DEPTH
    rows, live = own_rows(count, ROWS)
    model, own = (precision, means, variances, points, shared), live[:, None]
    labels, places = tl.arange(0, M)[None, :], tl.arange(0, N)[None, :]
    branches = labels[:, :, None] * N + places[:, None, :]
    impossible = tl.full([ROWS, N], IMPOSSIBLE, floats.dtype.element_ty)
    alpha, history = tl.where(places == 0, 0.0, impossible), tl.full([ROWS, RING, N], -1, tl.int32)
    for k in range(size):
        at, lag = rows * size + k, (k - 1 - tl.arange(0, RING)[None, :]) & (RING - 1)
        c_real, c_imag = load(causal, at[:, None] * reach + lag, lag < reach, COMPLEX)
        x_real, x_imag = load(points, history, history >= 0, COMPLEX)
        echo_real, echo_imag = inner(c_real[:, :, None], c_imag[:, :, None], x_real, x_imag)
        u_real, u_imag = load(filtered, at[:, None], own, COMPLEX)
        tl.store(plane(floats, at, ALPHA, FLOATS, N), alpha, own)
        tl.store(plane(floats, at, REAL, FLOATS, N), u_real - echo_real, own)
        tl.store(plane(floats, at, IMAG, FLOATS, N), u_imag - echo_imag, own)
        leaders = _leaders(history, lag < reach - 1, survivors, DEPTH)
        tl.debug_barrier()  # other threads read what these have stored

        paths = tl.load(plane(floats, at, ALPHA, FLOATS, N))[:, None, :]
        paths += branch_metrics(floats, model, at, Q, N, COMPLEX)
        groups = tl.zeros([ROWS, M, N], tl.int32) + leaders[:, None, :]
        scores = accumulate(paths, groups, DEPTH, True)
        scores = tl.where(groups == places[:, None, :], scores, impossible[:, None, :])
        scores += label_metrics(prior_llr + at * Q, labels, -1, Q)[:, :, None]
        kept = _choose(scores, places[:, None, :] < survivors, survivors)
        ranks, stored = tl.where(kept, _rank(kept), -1), own[:, :, None] & kept
        tl.store(floats + (at[:, None, None] * FLOATS + SCORE) * N + ranks, scores, stored)
        tl.store(indices + (at[:, None, None] * (M + 1) + CHOSEN) * N + ranks, branches, stored)
        tl.store(successors(indices, at, M, N), tl.gather(ranks, groups, 2), own[:, :, None])
        tl.debug_barrier()

        weights = tl.load(plane(floats, at, SCORE, FLOATS, N), places < survivors, impossible)
        total, _shares = log_sum(weights, 1, False)
        alpha = weights - total[:, None]
        chosen = tl.load(plane(indices, at, CHOSEN, M + 1, N), places < survivors, 0)
        history = extend(history, chosen, lag)
