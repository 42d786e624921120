"""The gradient of `bcjr_forward`.

A name that ends in `_bar` is the gradient with respect to the logarithm of that weight. A sum of
weights hands it to its terms by their shares.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.bcjr_steps import (
    arrivals,
    branches_of,
    describe,
    no_weights,
    optional,
    start,
    sum_bit,
    sum_groups,
    weigh_bits,
    weigh_labels,
)
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.lanes import join, splat
from torchdfe.ops.cpu.metrics import label_metrics_adjoint, unless_saturated
from torchdfe.ops.cpu.tables import entry
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.cpu.weights import (
    LN2,
    RESCALE_EVERY,
    exponent,
    mantissa,
    relative,
    rescale,
    times,
)


@inline
def _copy(target: Any, to: int, source: Any, at: int, count: int) -> None:
    for i in range(count):
        target[to + i] = source[at + i]


@inline
def _step(
    weights: Any, fresh: Any, shares: Any, table: Any, walk: Any, t: int, ahead: bool
) -> None:
    """Take `weights` one step, and note the share of each state's upper branch."""
    labels, states, max_log = walk
    for s in range(states):
        top, a, b = arrivals(weights, 0, table, labels, s, states, ahead, max_log)
        fresh[s] = join(top, splat(top, 1.0) if max_log else a + b)
        shares[t * states + s] = a / (a + b)
    if t % RESCALE_EVERY == 0:
        rescale(fresh, 0, states, False)
    _copy(weights, 0, fresh, 0, states)


@inline
def _step_adjoint(
    source_bar: Any, table_bar: Any, bars: Any, shares: Any, walk: Any, t: int, ahead: bool
) -> None:
    """Hand the gradients `bars` of a step's results back to its source and its table."""
    labels, states, _ = walk
    for s in range(states):
        upper, lower, upper_end, lower_end = branches_of(s, states, ahead)
        a_bar = bars[s] * shares[t * states + s]
        b_bar = bars[s] - a_bar
        source_bar[upper_end] += a_bar
        source_bar[lower_end] += b_bar
        table_bar[entry(labels, upper)] += a_bar
        table_bar[entry(labels, lower)] += b_bar


@inline
def _sum_adjoint(
    factors: Any, total: Any, total_bar: Any, pairs: Any, first: int, count: int, max_log: bool
) -> None:
    """The adjoint of `sum_of_products`. `factors` are its a and b, then their gradients."""
    a, b, a_bar, b_bar = factors
    scale = total_bar / mantissa(total) if count > 1 else total_bar
    for k in range(count):
        i, j, share = entry(pairs, 2 * (first + k)), entry(pairs, 2 * (first + k) + 1), scale
        if count > 1:
            share *= relative(times(a[i], b[j]), exponent(total), max_log)
        a_bar[i] += share
        b_bar[j] += share


@inline
def _output_adjoint(
    factors: Any, bits: Any, pulls: Any, members: Any, sizes: Any, t: int, bit: int, max_log: bool
) -> None:
    """Hand one output's gradient to the groups' sums, and to the table without that bit."""
    (sums, table, _, table_bar), (zeros_bars, ones_bars, at, apart) = factors, pulls
    n, groups, half = len(sizes[0]), len(sizes[2]), len(sizes[2]) // 2
    weigh_labels(table, bits[0], bits[1], t * n, n, bit)
    clear(table_bar, 1 << n)
    zeros, ones = sum_bit(sums, table, members, groups, bit, max_log)
    if apart:
        zeros_bar, ones_bar = zeros_bars[at], ones_bars[at]
    else:
        rough = (exponent(zeros) - exponent(ones)) * (1.0 if max_log else LN2)
        zeros_bar = unless_saturated(zeros_bars[at], rough)
        ones_bar = 0.0 - zeros_bar
    _sum_adjoint(factors, zeros, zeros_bar, members, bit * groups, half, max_log)
    _sum_adjoint(factors, ones, ones_bar, members, bit * groups + half, half, max_log)


@kernel
def _backward(
    queue: Any,
    sizes: Any,
    like: Any,
    trellis: Any,
    llr: Any,
    gradients: Any,
    ends: Any,
    ends_bar: Any,
    max_log: bool,
    out: Any,
) -> None:
    steps, n, states, groups = llr.shape[1], len(sizes[0]), len(sizes[1]), len(sizes[2])
    (labels, branches, members), size = trellis, 2 * states // groups
    given, apart, walk = ends.size > 0, gradients[3].size > 0, (labels, states, max_log)
    table, table_bar = local(like, 1 << n), local(llr, 1 << n)
    sums, sums_bar = local(like, groups), local(llr, groups)
    alpha, beta, fresh = local(like, states), local(like, states), local(like, states)
    alpha_bar, beta_bar, carried = local(llr, states), local(llr, states), local(llr, states)
    observed, observed_bar, odds = tile(llr, steps * n), tile(llr, steps * n), tile(like, steps * n)
    extrinsic_bar, info_bar = tile(llr, steps * n), tile(llr, steps)
    other_bits_bar, other_info_bar = tile(llr, apart * steps * n), tile(llr, apart * steps)
    betas, alpha_bars = tile(like, steps * states), tile(llr, steps * states)
    shares, edges = tile(llr, steps * states), tile(llr, 2 * states)
    setting = flush_denormals()
    for first in claims(queue):
        clear(info_bar, steps)
        load(info_bar, gradients[0], first, gradients[0].shape[1])
        load(extrinsic_bar, gradients[1], first, steps * n)
        if apart:
            load(other_info_bar, gradients[2], first, steps)
            load(other_bits_bar, gradients[3], first, steps * n)
        load(observed, llr, first, steps * n)
        weigh_bits(odds, observed, 0, steps * n, max_log)
        clear(observed_bar, steps * n)
        if given:
            load(edges, ends, first, 2 * states)
        start(alpha, states, edges, 0, given, max_log)
        start(beta, states, edges, 1, given, max_log)
        for t in range(steps - 1, -1, -1):
            _copy(betas, t * states, beta, 0, states)
            weigh_labels(table, observed, odds, t * n, n, -1)
            _step(beta, fresh, shares, table, walk, t, False)

        # β ran back in time, so its gradient runs forward, beside α and the outputs' gradients.
        clear(edges, 2 * states)
        if ends_bar.size:
            load(edges, ends_bar, first, 2 * states)
        _copy(carried, 0, edges, 0, states)
        for t in range(steps):
            _copy(beta, 0, betas, t * states, states)
            sum_groups(sums, alpha, beta, (0, 0), branches, sizes, max_log)
            clear(alpha_bar, states)
            clear(beta_bar, states)
            clear(sums_bar, groups)
            scratch, bits = (sums, table, sums_bar, table_bar), (observed, odds)
            for bit in range(n):
                pulls = extrinsic_bar, other_bits_bar, t * n + bit, apart
                _output_adjoint(scratch, bits, pulls, members, sizes, t, bit, max_log)
                label_metrics_adjoint(observed_bar, table_bar, observed, t * n, n, bit)
            pulls = info_bar, other_info_bar, t, apart
            _output_adjoint(scratch, bits, pulls, members, sizes, t, n, max_log)
            _step_adjoint(beta_bar, table_bar, carried, shares, walk, t, False)
            label_metrics_adjoint(observed_bar, table_bar, observed, t * n, n, -1)
            sides = alpha, beta, alpha_bar, beta_bar
            for g in range(groups):
                _sum_adjoint(sides, sums[g], sums_bar[g], branches, g * size, size, max_log)
            _copy(alpha_bars, t * states, alpha_bar, 0, states)
            _copy(carried, 0, beta_bar, 0, states)
            _step(alpha, fresh, shares, table, walk, t, True)
        _copy(edges, 0, carried, 0, states)

        _copy(carried, 0, edges, states, states)
        for t in range(steps - 1, -1, -1):
            clear(table_bar, 1 << n)
            _copy(alpha_bar, 0, alpha_bars, t * states, states)
            _step_adjoint(alpha_bar, table_bar, carried, shares, walk, t, True)
            label_metrics_adjoint(observed_bar, table_bar, observed, t * n, n, -1)
            _copy(carried, 0, alpha_bar, 0, states)
        _copy(edges, states, carried, 0, states)
        store(observed_bar, out, first, steps * n)
        if ends_bar.size:
            store(edges, ends_bar, first, 2 * states)
    restore(setting)


def differentiate_rows(
    llr: Tensor,
    branch_bits: Tensor,
    max_log: bool,
    gradients: Sequence[Tensor],
    ends: np.ndarray | None = None,
    ends_bar: np.ndarray | None = None,
) -> Tensor:
    """Return the gradient of `llr`, given those of the `outs` of `decode_rows` with these `ends`.

    `ends_bar` [R, 2, S] holds the gradients of β before each row and of α after it. They are
    replaced by those of β after the row and of α before it.
    """
    out, (sizes, trellis) = torch.empty_like(llr), describe(llr, branch_bits)
    rest = *optional(llr, gradients, ends), optional(llr, (), ends_bar)[1]
    launch(_backward, len(llr), sizes, no_weights(llr), trellis, llr, *rest, max_log, out)
    return out
