"""The adjoints of `list_passes`, with the choice of survivors held fixed.

That of the backward pass runs forward in time, and that of the forward pass back. Both add to the
gradients of the survivors' estimates, which a replay of the symbols then takes to the filters.
"""

from typing import Any, NamedTuple

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.elementary import exp
from torchdfe.ops.cpu.indexed import gather, scatter
from torchdfe.ops.cpu.lanes import conj, dot, minimum, splat, squared, where
from torchdfe.ops.cpu.list_passes import backward_step, extend_history, history_at, merge
from torchdfe.ops.cpu.metrics import (
    bit_llr_adjoint,
    label_metrics,
    label_metrics_adjoint,
    unless_saturated,
)
from torchdfe.ops.cpu.tiles import clear


class Bars(NamedTuple):
    """Gradients of the lists, and of one step's scratch."""

    alpha: Any  #: [(K+1)·N]
    estimates: Any  #: [K·N]
    beta: Any  #: [N]
    table: Any  #: [M·N]
    likelihoods: Any  #: [M]
    priors: Any  #: of ln P(x), [M]


@inline
def _share(metric: Any, total: Any) -> Any:
    """Rounding may put a huge metric above the log of its sum."""
    return exp(minimum(metric - total, 0.0))


@subroutine
def _branches_adjoint(
    sizes: Any, given: Any, lists: Any, points: Any, bars: Any, out: Any, k: int
) -> None:
    """Take the gradients of step k's branch metrics and priors to what they are made of."""
    count, spread = sizes.survivors, min(k, sizes.variances - 1)
    inverse, slope = 1.0 / given.variances[spread], -2.0 * given.precision[k]
    for m in range(1 << sizes.bits):
        total, power = splat(inverse, 0.0), splat(inverse, 0.0)
        for n in range(count):
            error, bar = lists.estimates[k * count + n] - points[m], bars.table[m * count + n]
            bars.estimates[k * count + n] += (slope * bar) * error
            total, power = total + bar, power + bar * squared(error)
        offset = (given.means[k] - points[m]) * inverse
        out.precision[k] -= power
        out.means[k] += 2.0 * total * offset
        out.variances[spread] -= total * squared(offset)
    label_metrics_adjoint(out.llr, bars.priors, given.llr, k * sizes.bits, sizes.bits, -1)


@inline
def _llr_adjoint(
    sizes: Any, given: Any, work: Any, members: Any, bars: Any, out: Any, at: int, pull: Any
) -> None:
    q, bit = sizes.bits, at % sizes.bits
    label_metrics(work.labels, given.llr, at - bit, q, bit)
    clear(bars.priors, 1 << q)
    bit_llr_adjoint(
        bars.likelihoods,
        bars.priors,
        pull,
        work.weights,
        work.likelihoods,
        work.labels,
        members,
        1 << (q - 1),
        bit,
        False,
    )
    label_metrics_adjoint(out.llr, bars.priors, given.llr, at - bit, q, bit)


@subroutine
def backward_pass_adjoint(
    sizes: Any, given: Any, lists: Any, work: Any, members: Any, ends: Any, bars: Any, out: Any
) -> None:
    """`ends` are the LLRs, their limit, and the gradients of the three outputs."""
    llr, limit, llr_bar, mean_bar, doubt_bar = ends
    count, points = sizes.survivors, 1 << sizes.bits
    clear(bars.beta, count)
    for k in range(sizes.symbols):
        at, scale, scale_bar = k * count, backward_step(sizes, given, lists, work, k), doubt_bar[k]
        for n in range(count):
            bars.estimates[at + n] = work.weights[n] * mean_bar[k]
            bars.alpha[at + n] = dot(bars.estimates[at + n], lists.estimates[at + n])
            bars.beta[n] += bars.alpha[at + n]
            scale_bar -= bars.beta[n]
        for n in range(count):
            bars.alpha[at + n] += scale_bar * work.weights[n]
            bars.beta[n] += scale_bar * work.weights[n]

        clear(bars.likelihoods, points)
        for i in range(k * sizes.bits, (k + 1) * sizes.bits):
            pull = unless_saturated(llr_bar[i], llr[i], limit)
            _llr_adjoint(sizes, given, work, members, bars, out, i, pull)
        for m in range(points):
            likelihood, total = work.likelihoods[m] - work.gaussians[m], splat(scale, 0.0)
            for n in range(count):
                onward = work.table[m * count + n]
                direct = bars.likelihoods[m] * _share(onward + lists.alpha[at + n], likelihood)
                passed = bars.beta[n] * _share(onward + work.priors[m], lists.beta[at + n] + scale)
                bars.alpha[at + n] += direct
                bars.table[m * count + n], total = direct + passed, total + passed
            bars.priors[m] = total
        _branches_adjoint(sizes, given, lists, work.points, bars, out, k)

        # Branches that merge share a β: that of a survivor, or the constant.
        for m in range(points):
            total = splat(scale, 0.0)
            for n in range(count):
                total += bars.table[m * count + n]
                bars.table[m * count + n] = where(lists.ends[at + n] > 0.0, total, 0.0)
                total = where(lists.ends[at + n] > 0.0, 0.0, total)
        for n in range(count):
            bars.beta[n] = gather(bars.table, 0, lists.chosen[at + n])
            scatter(bars.table, lists.chosen[at + n], 0.0)
        for i in range(points * count):
            out.pruned[0] += bars.table[i]


@subroutine
def forward_pass_adjoint(
    sizes: Any, given: Any, lists: Any, work: Any, doubt_bar: Any, bars: Any, out: Any
) -> None:
    count, points = sizes.survivors, 1 << sizes.bits
    for n in range(count):
        bars.alpha[sizes.symbols * count + n] = 0.0
    for k in range(sizes.symbols - 1, -1, -1):
        at, kept_bar = k * count, 0.0 - doubt_bar[k]
        for n in range(at + count, at + 2 * count):
            kept_bar -= bars.alpha[n]
        clear(bars.table, points * count)
        for n in range(at + count, at + 2 * count):
            score_bar = bars.alpha[n] + kept_bar * exp(lists.alpha[n])
            scatter(bars.table, lists.chosen[n - count], score_bar)
        clear(work.priors, points)
        merge(sizes, given, lists, work, k)
        for m in range(points):
            merged = pull = total = splat(kept_bar, 0.0)
            for n in range(count - 1, -1, -1):
                leads = lists.ends[at + n] > 0.0
                merged = where(leads, work.table[m * count + n], merged)
                pull = where(leads, bars.table[m * count + n], pull)
                distance = given.precision[k] * squared(lists.estimates[at + n] - work.points[m])
                bar = pull * _share(lists.alpha[at + n] - distance, merged)
                bars.alpha[at + n] += bar
                bars.table[m * count + n], total = bar, total + bar
            bars.priors[m] = total
        _branches_adjoint(sizes, given, lists, work.points, bars, out, k)

    clear(work.history, count * sizes.reach)
    for k in range(sizes.symbols):
        for n in range(count):
            bar, own = bars.estimates[k * count + n], history_at(sizes, k, n)
            out.filtered[k] += bar
            for lag in range(sizes.reach):
                out.causal[k * sizes.reach + lag] -= bar * conj(work.history[own + lag])
        extend_history(sizes, lists, work, k)
