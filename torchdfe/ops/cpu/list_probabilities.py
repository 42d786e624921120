"""`list_passes` on probabilities: one exp for each branch, where logarithms need three.

Single precision spans e^±87, and lifted weights reach down to e^-163. A step with a lighter
survivor chooses on logarithms, and the backward pass gives up if such a survivor comes to count.
Otherwise a posterior is off by about e^-87 at most, which does not show while the limit on the
LLRs and the largest prior add up to no more than `SPAN`.
"""

from typing import Any

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.elementary import exp, lifted_exp, log_ratio
from torchdfe.ops.cpu.indexed import gather, scatter
from torchdfe.ops.cpu.lanes import any_lane, maximum, minimum, splat, squared, where
from torchdfe.ops.cpu.list_passes import choose, estimate, extend_history, start, weigh_points
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.selection import select
from torchdfe.ops.definitions.metrics import IMPOSSIBLE

SPAN = 72.0
_LIFT = 2.0**110
# Sums start here, so that each has a logarithm.
_TINY = 1e-37
_LEAST_WEIGHT, _MOST_BETA = 1e-30, 1e33


@inline
def _weigh_branches(sizes: Any, given: Any, lists: Any, work: Any, weights: Any, k: int) -> None:
    """Keep step k's weights, and fill the table with those of merged paths."""
    count, at, table = sizes.survivors, k * sizes.survivors, work.table
    precision, first = given.precision[k], at << sizes.bits
    top = splat(precision, IMPOSSIBLE)
    for m in range(1 << sizes.bits):
        point, prior, best = work.points[m], work.priors[m], splat(top, IMPOSSIBLE)
        for n in range(count):
            branch = prior - precision * squared(lists.estimates[at + n] - point)
            path = lists.alpha[at + n] + branch
            table[m * count + n], best = path, maximum(best, path)
        top = maximum(top, best)
    for m in range(1 << sizes.bits):
        total = splat(top, 0.0)
        for n in range(count):
            weight, ends = lifted_exp(table[m * count + n] - top), lists.ends[at + n]
            weights[first + m * count + n] = weight
            total += weight
            table[m * count + n] = total * ends
            total = where(ends > 0.0, 0.0, total)


@inline
def _forward_pass(
    sizes: Any, given: Any, lists: Any, work: Any, pairs: Any, weights: Any, kept: Any
) -> None:
    """As in `list_passes`, but the α and `kept` that it leaves are lifted probabilities."""
    count = sizes.survivors
    start(sizes, lists, work)
    for k in range(sizes.symbols):
        at = k * count
        estimate(sizes, given, lists, work, k)
        weigh_points(sizes, given, work, k)
        _weigh_branches(sizes, given, lists, work, weights, k)
        select(work.keys, work.table, True, count << sizes.bits, count, pairs)
        total, least = splat(kept[0], 0.0), splat(kept[0], _LIFT)
        for n in range(count):
            weight = work.weights[n] = gather(work.table, 0, work.keys[n])
            total, least = total + weight, minimum(least, weight)
        is_lost = any_lane(least < _LEAST_WEIGHT)
        if is_lost:
            choose(sizes, given, lists, work, pairs, k)
        scale = _LIFT / total
        for n in range(count):
            lists.alpha[at + n] = work.labels[n] if k else splat(total, _LIFT)
            if is_lost:
                work.labels[n] = maximum(lifted_exp(lists.alpha[at + count + n]), _TINY)
            else:
                lists.chosen[at + n], work.labels[n] = work.keys[n], work.weights[n] * scale
                lists.alpha[at + count + n] = log_ratio(work.weights[n], total)
        kept[k] = total
        extend_history(sizes, lists, work, k)


@inline
def _backward_pass(
    sizes: Any, given: Any, lists: Any, work: Any, weights: Any, limit: float, outs: Any
) -> bool:
    (llr, estimates, pruning_loss), count, q = outs, sizes.survivors, sizes.bits
    table, rows, beta, pruned = work.table, work.likelihoods, lists.beta, exp(given.pruned[0])
    for n in range(count):
        beta[n] = 1.0
    for k in range(sizes.symbols - 1, -1, -1):
        at, first = k * count, k * count << q
        for i in range(count << q):
            table[i] = pruned
        for n in range(count):
            scatter(table, lists.chosen[at + n], beta[n])
            beta[n] = _TINY
        total = splat(pruned, 0.0)
        for m in range(1 << q):
            ahead, row = pruned, splat(pruned, _TINY)
            for n in range(count - 1, -1, -1):
                ahead = where(lists.ends[at + n] > 0.0, table[m * count + n], ahead)
                row += weights[first + m * count + n] * ahead
                beta[n] += weights[first + m * count + n] * ahead
            rows[m], total = row, total + row

        pruning_loss[k] = log_ratio(total, pruning_loss[k])
        scale, mean, most = _LIFT / total, splat(estimates[0], 0.0), splat(total, 0.0)
        for n in range(count):
            posterior = maximum(beta[n] * scale, _TINY)
            mean += posterior * lists.estimates[at + n]
            beta[n] = posterior / lists.alpha[at + n]
            most = maximum(most, beta[n])
        if any_lane(most > _MOST_BETA) or any_lane(total > 1e37):
            return False
        estimates[k] = mean * (1 / _LIFT)
        for bit in range(q):
            half, zeros, ones = 1 << (q - 1 - bit), splat(total, 0.0), splat(total, 0.0)
            for m in range(half):
                zeros, ones = zeros + rows[m], ones + rows[half + m]
                rows[m] += rows[half + m]
            llr[k * q + bit] = clip(log_ratio(zeros, ones) - given.llr[k * q + bit], limit)
    return True


@subroutine
def quickly(
    sizes: Any, given: Any, lists: Any, work: Any, pairs: Any, weights: Any, limit: float, outs: Any
) -> bool:
    """Fill the outputs; or return False, if digits could be lost."""
    strongest = squared(given.pruned[0])
    for i in range(sizes.symbols * sizes.bits):
        strongest = maximum(strongest, squared(given.llr[i]))
    if limit > SPAN or any_lane(strongest > (SPAN - limit) ** 2):
        return False
    _forward_pass(sizes, given, lists, work, pairs, weights, outs[2])
    return bool(_backward_pass(sizes, given, lists, work, weights, limit, outs))
