"""The BCJR on rows of LLRs: whole words, or windows with given weights at their ends."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.bcjr_steps import (
    arrivals,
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
from torchdfe.ops.cpu.lanes import join
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, local, store, tile
from torchdfe.ops.cpu.weights import RESCALE_EVERY, certain, in_form_of, log_of_ratio, rescale
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT


@inline
def _emit(out: Any, other: Any, at: int, zeros: Any, ones: Any, apart: bool, max_log: bool) -> None:
    if apart:
        out[at] = log_of_ratio(zeros, certain(zeros), max_log)
        other[at] = log_of_ratio(ones, certain(ones), max_log)
    else:
        out[at] = clip(log_of_ratio(zeros, ones, max_log), OUTPUT_LIMIT)


@inline
def _step(weights: Any, to: int, at: int, table: Any, walk: Any, t: int, ahead: bool) -> None:
    """Take the weights at `at` one step along the trellis, and put them at `to`."""
    labels, states, max_log, keep_scale = walk
    for s in range(states):
        top, a, b = arrivals(weights, at, table, labels, s, states, ahead, max_log)
        weights[to + s] = in_form_of(table[0], join(top, a + b))
    if t % RESCALE_EVERY == 0:
        rescale(weights, to, states, keep_scale)


@inline
def _note_end(edges: Any, to: int, weights: Any, at: int, states: int, max_log: bool) -> None:
    rescale(weights, at, states, False)
    for s in range(states):
        edges[to + s] = log_of_ratio(weights[at + s], certain(weights[0]), max_log)


@kernel
def _forward(
    queue: Any, sizes: Any, form: Any, trellis: Any, llr: Any, outs: Any, ends: Any, reach: int
) -> None:
    steps, n, states, groups = llr.shape[1], len(sizes[0]), len(sizes[1]), len(sizes[2])
    (labels, branches, members), like, max_log = trellis, form[0], len(form) == 1
    given, wanted, apart = ends.size > 0, outs[1].size > 0, outs[3].size > 0
    walk = labels, states, max_log, apart
    table, sums, beta = local(like, 1 << n), local(like, groups), local(like, 2 * states)
    observed, edges = tile(llr, steps * n), tile(llr, 2 * states)
    extrinsic, info = tile(llr, steps * n), tile(llr, steps)
    other_bits, other_info = tile(llr, apart * steps * n), tile(llr, apart * steps)
    odds, alpha = tile(like, steps * n), tile(like, (reach + 1) * states)
    setting = flush_denormals()
    for first in claims(queue):
        load(observed, llr, first, steps * n)
        if given:
            load(edges, ends, first, 2 * states)
        weigh_bits(odds, observed, 0, reach * n, max_log)
        weigh_bits(odds, observed, max(reach, steps - reach) * n, steps * n, max_log)
        start(alpha, states, edges, 0, given, max_log)
        for t in range(reach):
            weigh_labels(table, observed, odds, (steps - reach + t) * n, n, -1)
            _step(alpha, (t + 1) * states, t * states, table, walk, t, True)

        late = 0  # β needs only two steps, which take turns
        start(beta, states, edges, 1, given, max_log)
        for t in range(reach - 1, -1, -1):
            weigh_labels(table, observed, odds, t * n, n, -1)
            _step(beta, states - late, late, table, walk, t, False)
            if wanted:
                sum_groups(sums, alpha, beta, (t * states, late), branches, sizes, max_log)
                zeros, ones = sum_bit(sums, table, members, groups, n, max_log)
                _emit(info, other_info, t, zeros, ones, apart, max_log)
                for bit in range(n):
                    weigh_labels(table, observed, odds, t * n, n, bit)
                    zeros, ones = sum_bit(sums, table, members, groups, bit, max_log)
                    _emit(extrinsic, other_bits, t * n + bit, zeros, ones, apart, max_log)
            late = states - late

        if wanted:
            store(info, outs[0], first, outs[0].shape[1])
            store(extrinsic, outs[1], first, steps * n)
        if apart:
            store(other_info, outs[2], first, steps)
            store(other_bits, outs[3], first, steps * n)
        elif given:
            _note_end(edges, 0, alpha, reach * states, states, max_log)
            _note_end(edges, states, beta, late, states, max_log)
            store(edges, ends, first, 2 * states)
    restore(setting)


def decode_rows(
    llr: Tensor,
    branch_bits: Tensor,
    max_log: bool,
    outs: tuple[Tensor, ...] = (),
    ends: np.ndarray | None = None,
    reach: int | None = None,
) -> None:
    """Run both recursions over each row of `llr` [R, T, n].

    Args:
        outs: Filled with the information bits' LLRs [R, ≤ T] and the extrinsic LLRs [R, T, n].
            Two such pairs get the log weights of the zeros and of the ones apart, to scale.
        ends: [R, 2, S], the logs of α before each row and of β after it; by default, state zero.
            Unless the outputs are apart, they are replaced by α after the row and β before it.
        reach: Without `outs`, run each recursion over only its last so many steps.
    """
    # The length of this tuple tells the kernel its arithmetic at compile time.
    form = (no_weights(llr, max_log),) * (1 if max_log else 2)
    (sizes, trellis), rest = describe(llr, branch_bits), optional(llr, outs, ends)
    launch(_forward, llr.shape[0], sizes, form, trellis, llr, *rest, reach or llr.shape[1])
