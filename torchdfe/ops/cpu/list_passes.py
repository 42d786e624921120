"""The two passes of `definitions.list_search`, for one group of blocks."""

import math
from typing import Any, NamedTuple

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.elementary import exp, log_ratio, logaddexp
from torchdfe.ops.cpu.indexed import FEW, gather, pick, scatter, whole_part
from torchdfe.ops.cpu.lanes import any_lane, maximum, splat, squared, where
from torchdfe.ops.cpu.metrics import bit_llr, clip, label_metrics
from torchdfe.ops.cpu.selection import select
from torchdfe.ops.cpu.tiles import clear
from torchdfe.ops.definitions.metrics import IMPOSSIBLE


class Sizes(NamedTuple):
    symbols: int  #: K
    reach: int  #: L - 1
    bits: int  #: Q
    survivors: int  #: N
    variances: int  #: 1 or K
    betas: int  #: N to keep the β of every step, or 0


class Given(NamedTuple):
    """The tiles of the inputs, or of their gradients."""

    filtered: Any
    causal: Any
    precision: Any
    means: Any
    variances: Any
    llr: Any
    pruned: Any


class Lists(NamedTuple):
    """Survivor n of step k is at k·N + n."""

    alpha: Any
    beta: Any
    estimates: Any
    ends: Any  #: 0 if it merges with the next survivor, else 1
    chosen: Any  #: the branch that makes it in the next step


class Work(NamedTuple):
    """Scratch for one step."""

    points: Any  #: [M], the same in every lane
    gaussians: Any  #: |x - xa|²/v, [M]
    priors: Any  #: that plus ln P(x), [M]
    likelihoods: Any  #: [M]
    labels: Any  #: [max(M, N)]
    weights: Any  #: [max(M, N)]
    table: Any  #: a metric for each branch, [M·N]
    keys: Any  #: [2N]
    history: Any  #: the survivors' symbols, newest first, at even and odd steps: [2·N·(L-1)]


@inline
def weigh_points(sizes: Any, given: Any, work: Any, k: int) -> None:
    label_metrics(work.priors, given.llr, k * sizes.bits, sizes.bits, -1)
    mean, precision = given.means[k], 1.0 / given.variances[min(k, sizes.variances - 1)]
    for m in range(1 << sizes.bits):
        work.gaussians[m] = squared(work.points[m] - mean) * precision
        work.priors[m] += work.gaussians[m]


@inline
def merge(sizes: Any, given: Any, lists: Any, work: Any, k: int) -> Any:
    """Fill the table with the scores of merged paths, at their leaders. Return the best."""
    count, sums, precision = sizes.survivors, work.weights, given.precision[k]
    top, joined = splat(precision, IMPOSSIBLE), precision < -math.inf
    for n in range(count):
        alpha, rest = lists.alpha[k * count + n], lists.estimates[k * count + n]
        leads, joins = lists.ends[k * count + n] > 0.0, any_lane(joined)
        for m in range(1 << sizes.bits):
            path = alpha - precision * squared(rest - work.points[m])
            if joins:
                path = where(joined, logaddexp(path, sums[m]), path)
            score = where(leads, path + work.priors[m], IMPOSSIBLE)
            sums[m], work.table[m * count + n], top = path, score, maximum(top, score)
        joined = lists.ends[k * count + n] < 0.5
    return top


@inline
def history_at(sizes: Any, k: int, n: int) -> int:
    return ((k & 1) * sizes.survivors + n) * sizes.reach


@inline
def start(sizes: Any, lists: Any, work: Any) -> None:
    clear(work.history, sizes.survivors * sizes.reach)
    for n in range(sizes.survivors):
        lists.alpha[n] = IMPOSSIBLE if n else 0.0


@subroutine
def estimate(sizes: Any, given: Any, lists: Any, work: Any, k: int) -> None:
    """Cancel each survivor's symbols, and see whether it merges with the next."""
    count, reach, history = sizes.survivors, sizes.reach, work.history
    for n in range(count):
        own, other = history_at(sizes, k, n), history_at(sizes, k, min(n + 1, count - 1))
        rest, apart, gap = (
            given.filtered[k],
            splat(given.pruned[0], 0.0),
            splat(given.means[0], 0.0),
        )
        for lag in range(reach):
            rest -= given.causal[k * reach + lag] * history[own + lag]
            apart += squared(gap)  # a step late, so that the oldest symbol does not count
            gap = history[own + lag] - history[other + lag]
        lists.estimates[k * count + n] = rest
        lists.ends[k * count + n] = where(apart > 0.0, 1.0, apart)
    lists.ends[k * count + count - 1] = 1.0


@subroutine
def extend_history(sizes: Any, lists: Any, work: Any, k: int) -> None:
    count, reach, history = sizes.survivors, sizes.reach, work.history
    for n in range(count if reach else 0):
        branch, to = lists.chosen[k * count + n], history_at(sizes, k + 1, n)
        point = whole_part((branch + 0.5) * (1.0 / count))
        parent, before = branch - point * count, history_at(sizes, k, 0) - 1
        if 1 << sizes.bits <= FEW:
            history[to] = pick(work.points, 0, 1, point)
        else:
            history[to] = gather(work.points, 0, point)
        if count <= FEW:
            for lag in range(1, reach):
                history[to + lag] = pick(history, before + lag, reach, parent)
        else:
            for lag in range(1, reach):
                history[to + lag] = gather(history, before + lag, parent * reach)


@inline
def _normalize(weights: Any, count: int) -> Any:
    """Turn metrics into probabilities. Return the best metric, and the log of the sum over it."""
    top = weights[0]
    for n in range(1, count):
        top = maximum(top, weights[n])
    total = splat(top, 0.0)
    for n in range(count):
        weights[n] = exp(weights[n] - top)
        total += weights[n]
    inverse = 1.0 / total
    for n in range(count):
        weights[n] *= inverse
    return top, log_ratio(total, 1.0)


@subroutine
def choose(sizes: Any, given: Any, lists: Any, work: Any, pairs: Any, k: int) -> Any:
    """Find the survivors of step k and their α. Return the log of the weight that survives."""
    count, at, table = sizes.survivors, k * sizes.survivors, work.table
    top = merge(sizes, given, lists, work, k)
    for i in range(count << sizes.bits):
        table[i] = top - table[i]
    select(work.keys, table, False, count << sizes.bits, count, pairs)
    for n in range(count):
        lists.chosen[at + n] = work.keys[n]
        work.weights[n] = lists.alpha[at + count + n] = 0.0 - gather(table, 0, work.keys[n])
    excess = _normalize(work.weights, count)[1]
    for n in range(count):
        lists.alpha[at + count + n] -= excess
    return top + excess


@subroutine
def forward_pass(sizes: Any, given: Any, lists: Any, work: Any, pairs: Any, kept: Any) -> None:
    """Fill the lists but for β, and kept[:K] with the log of each step's surviving weight."""
    start(sizes, lists, work)
    for k in range(sizes.symbols):
        estimate(sizes, given, lists, work, k)
        weigh_points(sizes, given, work, k)
        kept[k] = choose(sizes, given, lists, work, pairs, k)
        extend_history(sizes, lists, work, k)


@inline
def _log_sum(table: Any, at: int, step: int, offsets: Any, start: int, count: int) -> Any:
    """ln Σ exp(table[at + i·step] + offsets[start + i])."""
    top = splat(table[0], -math.inf)
    for i in range(count):
        top = maximum(top, table[at + i * step] + offsets[start + i])
    total = splat(top, 0.0)
    for i in range(count):
        total += exp((table[at + i * step] + offsets[start + i]) - top)
    return top + log_ratio(total, 1.0)


@subroutine
def backward_step(sizes: Any, given: Any, lists: Any, work: Any, k: int) -> Any:
    """Find β and the points' likelihoods at step k. Return ln Σαβ before β is scaled.

    It leaves the survivors' posteriors in the weights, and in the table each branch's β less its
    distance.
    """
    count, points, table = sizes.survivors, 1 << sizes.bits, work.table
    at, here, precision, pruned = k * count, k * sizes.betas, given.precision[k], given.pruned[0]
    weigh_points(sizes, given, work, k)
    for i in range(points * count):
        table[i] = pruned
    for n in range(count):
        scatter(table, lists.chosen[at + n], lists.beta[here + sizes.betas + n])
    for m in range(points):
        point, ahead = work.points[m], pruned
        for n in range(count - 1, -1, -1):
            ahead = where(lists.ends[at + n] > 0.0, table[m * count + n], ahead)
            table[m * count + n] = ahead - precision * squared(lists.estimates[at + n] - point)
    for m in range(points):
        likelihood = _log_sum(table, m * count, 1, lists.alpha, at, count)
        work.likelihoods[m] = likelihood + work.gaussians[m]
    for n in range(count):
        lists.beta[here + n] = _log_sum(table, n, count, work.priors, 0, points)
        work.weights[n] = lists.alpha[at + n] + lists.beta[here + n]
    top, excess = _normalize(work.weights, count)
    for n in range(count):
        lists.beta[here + n] -= top + excess
    return top + excess


@subroutine
def backward_pass(
    sizes: Any, given: Any, lists: Any, work: Any, members: Any, limit: float, outs: Any
) -> None:
    """Fill the outputs, of which `pruning_loss` holds `kept` from the forward pass."""
    (llr, estimates, pruning_loss), count, q = outs, sizes.survivors, sizes.bits
    for n in range(count):
        lists.beta[sizes.symbols * sizes.betas + n] = 0.0
    for k in range(sizes.symbols - 1, -1, -1):
        pruning_loss[k] = backward_step(sizes, given, lists, work, k) - pruning_loss[k]
        mean = splat(estimates[0], 0.0)
        for n in range(count):
            mean += work.weights[n] * lists.estimates[k * count + n]
        estimates[k] = mean
        for bit in range(q):
            label_metrics(work.labels, given.llr, k * q, q, bit)
            value = bit_llr(
                work.weights, work.likelihoods, work.labels, members, 1 << (q - 1), bit, False
            )
            llr[k * q + bit] = clip(value, limit)
