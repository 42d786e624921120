"""The two passes of `definitions.list_search`, for one group of blocks."""

import math
from typing import Any, NamedTuple

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.elementary import exp, log_ratio, logaddexp
from torchdfe.ops.cpu.indexed import gather, scatter, whole_part
from torchdfe.ops.cpu.lanes import any_lane, maximum, splat, squared, where
from torchdfe.ops.cpu.metrics import bit_llr, clip, label_metrics
from torchdfe.ops.cpu.selection import select
from torchdfe.ops.cpu.tiles import clear
from torchdfe.ops.definitions.metrics import IMPOSSIBLE, OUTPUT_LIMIT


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
    ends: Any  #: positive unless it merges with the next survivor
    chosen: Any  #: the branch that makes it in the next step


class Work(NamedTuple):
    """Scratch for one step."""

    points: Any  #: [M], the same in every lane
    gaussians: Any  #: |x - xa|²/v, [M]
    priors: Any  #: that plus ln P(x), [M]
    likelihoods: Any  #: [M]
    labels: Any  #: [M]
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
def merge(sizes: Any, given: Any, lists: Any, work: Any, k: int) -> None:
    """Fill the table with running sums of the paths that merge, without the points' priors."""
    count, table, precision = sizes.survivors, work.table, given.precision[k]
    for n in range(count):
        at = k * count + n
        alpha, estimate, ended = lists.alpha[at], lists.estimates[at], lists.ends[max(at - 1, 0)]
        joins = n > 0 and any_lane(where(ended > 0.0, 0.0, splat(ended, 1.0)) > 0.0)
        for m in range(1 << sizes.bits):
            path = alpha - precision * squared(estimate - work.points[m])
            if joins:
                path = where(ended > 0.0, path, logaddexp(path, table[m * count + n - 1]))
            table[m * count + n] = path


@inline
def history_at(sizes: Any, k: int, n: int) -> int:
    return ((k & 1) * sizes.survivors + n) * sizes.reach


@inline
def extend_history(sizes: Any, lists: Any, work: Any, k: int) -> None:
    count, reach, history = sizes.survivors, sizes.reach, work.history
    for n in range(count if reach else 0):
        branch, to = lists.chosen[k * count + n], history_at(sizes, k + 1, n)
        point = whole_part((branch + 0.5) * (1.0 / count))
        parent = (branch - point * count) * reach
        history[to] = gather(work.points, 0, point)
        for lag in range(1, reach):
            history[to + lag] = gather(history, history_at(sizes, k, 0) + lag - 1, parent)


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
def forward_pass(sizes: Any, given: Any, lists: Any, work: Any, pairs: Any, kept: Any) -> None:
    """Fill the lists but for β, and kept[:K] with the log of each step's surviving weight."""
    count, reach, history, table = sizes.survivors, sizes.reach, work.history, work.table
    clear(history, count * reach)
    for n in range(count):
        lists.alpha[n] = IMPOSSIBLE if n else 0.0
    for k in range(sizes.symbols):
        at = k * count
        for n in range(count):
            own, estimate = history_at(sizes, k, n), given.filtered[k]
            for lag in range(reach):
                estimate -= given.causal[k * reach + lag] * history[own + lag]
            apart = splat(table[0], 0.0 if n < count - 1 else 1.0)
            for lag in range(reach - 1 if n < count - 1 else 0):
                apart += squared(history[own + lag] - history[own + reach + lag])
            lists.estimates[at + n], lists.ends[at + n] = estimate, apart

        weigh_points(sizes, given, work, k)
        merge(sizes, given, lists, work, k)
        top = splat(table[0], IMPOSSIBLE)
        for m in range(1 << sizes.bits):
            prior, best = work.priors[m], splat(top, IMPOSSIBLE)
            for n in range(count):
                score = where(lists.ends[at + n] > 0.0, table[m * count + n] + prior, IMPOSSIBLE)
                table[m * count + n], best = score, maximum(best, score)
            top = maximum(top, best)

        select(work.keys, table, top, 1 << sizes.bits, count, pairs)
        for n in range(count):
            lists.chosen[at + n] = work.keys[n]
            work.weights[n] = lists.alpha[at + count + n] = gather(table, 0, work.keys[n])
        top, excess = _normalize(work.weights, count)
        for n in range(count):
            lists.alpha[at + count + n] = (lists.alpha[at + count + n] - top) - excess
        kept[k] = top + excess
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
def backward_pass(sizes: Any, given: Any, lists: Any, work: Any, members: Any, outs: Any) -> None:
    """Fill the outputs, of which the doubt holds `kept` from the forward pass."""
    (llr, estimates, doubt), count, q = outs, sizes.survivors, sizes.bits
    for n in range(count):
        lists.beta[sizes.symbols * sizes.betas + n] = 0.0
    for k in range(sizes.symbols - 1, -1, -1):
        doubt[k] = backward_step(sizes, given, lists, work, k) - doubt[k]
        mean = splat(estimates[0], 0.0)
        for n in range(count):
            mean += work.weights[n] * lists.estimates[k * count + n]
        estimates[k] = mean
        for bit in range(q):
            label_metrics(work.labels, given.llr, k * q, q, bit)
            value = bit_llr(
                work.weights, work.likelihoods, work.labels, members, 1 << (q - 1), bit, False
            )
            llr[k * q + bit] = clip(value, OUTPUT_LIMIT)
