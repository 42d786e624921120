"""Kernels for `definitions.bcjr`, with the trellis compiled in.

LABELS has each branch's observed bits and then its information bit, as a number.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.lanes import bcjr as lanes
from torchdfe.ops.cuda.lanes import bcjr_windows
from torchdfe.ops.cuda.launch import kernel, on_host, per_block
from torchdfe.ops.cuda.metrics import (
    IMPOSSIBLE,
    bit_llr,
    bit_llr_adjoint,
    bit_metrics,
    bit_of,
    bit_sums,
    bit_sums_adjoint,
    label_metrics,
    largest,
    log_sum,
    priors_adjoint,
    sum_of,
    unclipped,
    weight,
    with_priors,
)
from torchdfe.ops.cuda.numbers import divide
from torchdfe.ops.cuda.threads import (
    add,
    choose,
    each,
    having,
    indices,
    load,
    load_run,
    own_block,
    store,
    store_run,
    within,
    zeros,
)
from torchdfe.ops.definitions.bcjr import memory, outputs

_MOST_BITS = 4  # observed in a step
_FORWARD_BYTES, _BACKWARD_BYTES = 256, 64  # of all states' metrics


@triton.jit
def _zero_state(like, ROWS: tl.constexpr, S: tl.constexpr):
    return [tl.full([ROWS], IMPOSSIBLE if s else 0, like.dtype.element_ty) for s in indices(S)]


@triton.jit
def _pairs(metrics, llr, LABELS, AHEAD: tl.constexpr):
    """Return the two paths into each state; or, going back, the two out of it."""
    S: tl.constexpr = len(metrics)
    table = label_metrics(bit_metrics(llr))
    paths = [metrics[r % S if AHEAD else r // 2] + table[LABELS[r] // 2] for r in indices(2 * S)]
    return [paths[2 * s : 2 * s + 2] if AHEAD else paths[s::S] for s in indices(S)]


@triton.jit
def _step(metrics, llr, LABELS, AHEAD: tl.constexpr, MAX_LOG: tl.constexpr):
    found = [log_sum(pair, MAX_LOG) for pair in _pairs(metrics, llr, LABELS, AHEAD)]
    top = largest(found)
    return [x - top for x in found]


@triton.jit
def _step_adjoint(bar, metrics, llr, LABELS, AHEAD: tl.constexpr, MAX_LOG: tl.constexpr):
    """Return the gradient of each branch."""
    S: tl.constexpr = len(metrics)
    pairs = _pairs(metrics, llr, LABELS, AHEAD)
    sums = [sum_of(pair, MAX_LOG) for pair in pairs]
    pulls = [divide(bar[s], sums[s][1]) for s in indices(S)]
    found = [[pulls[s] * weight(x, sums[s][0], MAX_LOG) for x in pairs[s]] for s in indices(S)]
    return [found[r // 2][r % 2] if AHEAD else found[r % S][r // S] for r in indices(2 * S)]


@triton.jit
def _paths(alpha, beta):
    return [alpha[r % len(alpha)] + beta[r // 2] for r in indices(2 * len(alpha))]


@triton.jit
def _without(paths, llr, LABELS, BIT: tl.constexpr):
    """Add the metrics of the observed bits but one. The last bit is not observed."""
    OWN: tl.constexpr = BIT if len(llr) > BIT else -1
    return with_priors(paths, [label // 2 for label in each(LABELS)], bit_metrics(llr), OWN)


@triton.jit
def _outputs(alpha, beta, llr, LABELS, DISTINCT, MAX_LOG: tl.constexpr):
    """Return the extrinsic LLRs, and then the information bit's."""
    N: tl.constexpr = len(llr)
    paths = _paths(alpha, beta)
    by_label = [log_sum(having(paths, LABELS, label), MAX_LOG) for label in each(DISTINCT)]
    sums = [
        bit_sums(_without(by_label, llr, DISTINCT, bit), bit_of(DISTINCT, bit, N + 1), MAX_LOG)
        for bit in indices(N + 1)
    ]
    return [bit_llr(x, MAX_LOG) for x in sums]


@triton.jit
def _observed(llr, own, first, steps, N: tl.constexpr, RUN: tl.constexpr):
    return [load_run(llr, within(own, first + u, steps, N), N) for u in indices(RUN)]


@kernel
def _forward(
    count, llr, alphas, info, extrinsic, steps, known, LABELS: tl.constexpr, DISTINCT: tl.constexpr,
    N: tl.constexpr, MAX_LOG: tl.constexpr, RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """Memory is the limit. So α is kept once in RUN steps, and computed again on the way back."""
    S: tl.constexpr = len(LABELS) // 2
    own, runs = own_block(count, ROWS), tl.cdiv(steps, RUN)
    alpha, ahead = _zero_state(llr, ROWS, S), _observed(llr, own, runs * 0, steps, N, RUN)
    for run in range(runs - 1):
        now, ahead = ahead, _observed(llr, own, (run + 1) * RUN, steps, N, RUN)
        store_run(alphas, within(own, run, runs, S), alpha)
        for u in tl.static_range(RUN):
            alpha = _step(alpha, now[u], LABELS, True, MAX_LOG)

    beta = _zero_state(llr, ROWS, S)
    for back in range(runs):
        last = runs - 1 - back
        seen, ahead, kept = ahead, _observed(llr, own, (last - 1) * RUN, steps, N, RUN), [alpha]
        for u in tl.static_range(RUN - 1):
            kept = kept + [_step(kept[u], seen[u], LABELS, True, MAX_LOG)]
        if RUN > 1:
            alpha = load_run(alphas, within(own, last - 1, runs, S), S)
        for u in tl.static_range(RUN - 1, -1, -1):
            t, found = last * RUN + u, _outputs(kept[u], beta, seen[u], LABELS, DISTINCT, MAX_LOG)
            store_run(extrinsic, within(own, t, steps, N), found[:N])
            store(info, within(own, t, known), found[N])
            if RUN == 1:  # there are no registers for it before
                alpha = load_run(alphas, within(own, last - 1, runs, S), S)
            earlier = _step(beta, seen[u], LABELS, False, MAX_LOG)
            beta = choose(t < steps, earlier, beta) if u else earlier


@kernel
def _backward(
    count, info_bar, extrinsic_bar, llr, states, states_bar, llr_bar, steps, known,
    LABELS: tl.constexpr, N: tl.constexpr, MAX_LOG: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    S: tl.constexpr = len(LABELS) // 2
    own, beta = own_block(count, ROWS), _zero_state(llr, ROWS, S)
    seen = load_run(llr, within(own, steps - 1, steps, N), N)
    for step in range(steps):
        t = steps - 1 - step
        now, seen = seen, load_run(llr, within(own, tl.maximum(t - 1, 0), steps, N), N)
        store_run(states, within(own, t, steps, S), beta)
        beta = _step(beta, now, LABELS, False, MAX_LOG)

    # β ran back in time, so its gradient runs forward, beside α and the outputs' gradients.
    alpha, beta_bar = _zero_state(llr, ROWS, S), zeros(beta[0], S)
    for t in range(steps):
        here, bits = within(own, t, steps, S), within(own, t, steps, N)
        now, seen = seen, load_run(llr, within(own, t + 1, steps, N), N)
        beta = load_run(states, here, S)
        pulls = load_run(extrinsic_bar, bits, N) + [load(info_bar, within(own, t, known))]
        entering = _step_adjoint(beta_bar, beta, now, LABELS, False, MAX_LOG)
        paths, paths_bar = _paths(alpha, beta), zeros(beta[0], 2 * S)
        bits_bar = priors_adjoint(entering, [x // 2 for x in each(LABELS)], N)
        for bit in tl.static_range(N + 1):
            metrics = _without(paths, now, LABELS, bit)
            sums = bit_sums(metrics, bit_of(LABELS, bit, N + 1), MAX_LOG)
            sides = bit_llr_adjoint(pulls[bit], sums, MAX_LOG)
            bars = bit_sums_adjoint(sides, metrics, bit_of(LABELS, bit, N + 1), sums, MAX_LOG)
            paths_bar = add(paths_bar, bars)
            bits_bar = add(bits_bar, priors_adjoint(bars, [x // 2 for x in each(LABELS)], N, bit))
        store_run(llr_bar, bits, bits_bar)
        store_run(states, here, alpha)
        store_run(states_bar, here, add(paths_bar[:S], paths_bar[S:]))
        entering = add(entering, paths_bar)
        alpha, beta_bar = (
            _step(alpha, now, LABELS, True, MAX_LOG),
            add(entering[::2], entering[1::2]),
        )

    alpha_bar = zeros(beta[0], S)
    for step in range(steps):
        t = steps - 1 - step
        here, bits = within(own, t, steps, S), within(own, t, steps, N)
        now, so_far, direct = (
            load_run(llr, bits, N),
            load_run(llr_bar, bits, N),
            load_run(states_bar, here, S),
        )
        leaving = _step_adjoint(alpha_bar, load_run(states, here, S), now, LABELS, True, MAX_LOG)
        bits_bar = add(so_far, priors_adjoint(leaving, [x // 2 for x in each(LABELS)], N))
        store_run(llr_bar, bits, unclipped(bits_bar, now))
        alpha_bar = add(direct, add(leaving[:S], leaving[S:]))


def _labels(llr: Tensor, branch_bits: Tensor, most_bytes: int) -> tuple[int, ...] | None:
    """Return None for a trellis that does not fit a thread, or that only the device knows."""
    bits = on_host(branch_bits)
    if (
        bits is None
        or llr.shape[2] > _MOST_BITS
        or len(bits) // 2 * llr.element_size() > most_bytes
    ):
        return None
    return tuple((bits @ [1 << place for place in range(llr.shape[2], -1, -1)]).tolist())


def forward(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    if (windows := bcjr_windows.windows_in(llr, branch_bits)) > 1:
        return bcjr_windows.decode(llr, branch_bits, max_log, windows)
    if not (labels := _labels(llr, branch_bits, _FORWARD_BYTES)):
        lanes.decode_rows(llr, branch_bits, max_log, outs := outputs(llr, branch_bits, max_log))
        return outs
    (blocks, steps, width), states = llr.shape, len(labels) // 2
    known, run = steps - memory(branch_bits), min(max(128 // (states * llr.element_size()), 1), 4)
    outs = layout.empty(llr, blocks, known), layout.empty(llr)
    alphas = layout.empty(llr, blocks, triton.cdiv(steps, run), states)
    per_block(
        _forward, blocks, llr, alphas, *outs, steps, known,
        LABELS=labels, DISTINCT=tuple(sorted(set(labels))), N=width, MAX_LOG=max_log, RUN=run,
    )  # fmt: skip
    return outs


def backward(
    gradients: list[Tensor], _: Any, llr: Tensor, branch_bits: Tensor, max_log: bool
) -> list[Tensor]:
    if not (labels := _labels(llr, branch_bits, _BACKWARD_BYTES)):
        return [lanes.differentiate_rows(llr, branch_bits, max_log, gradients)]
    (blocks, steps, width), out = llr.shape, layout.empty(llr)
    scratch = [layout.empty(llr, blocks, steps, len(labels) // 2) for _ in range(2)]
    per_block(
        _backward, blocks, *gradients, llr, *scratch, out, steps, gradients[0].shape[1],
        LABELS=labels, N=width, MAX_LOG=max_log,
    )  # fmt: skip
    return [out]
