"""Kernels for `definitions.bcjr` with lanes across the branches: large trellises, and given ends.

A tile of the 2S branches, reshaped to [2, S], has the states that they leave on its last axis;
reshaped to [S, 2], it has the states that they enter on its first.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.metrics import (
    IMPOSSIBLE,
    bit_columns,
    bit_llr,
    is_one,
    label_metrics,
    label_metrics_adjoint,
    log_sum,
    own_rows,
    store_bits,
)
from torchdfe.ops.cuda.launch import kernel, launch, tiling
from torchdfe.ops.cuda.numbers import largest

_PER_THREAD = 4


@triton.jit
def trellis(branch_bits, OUT: tl.constexpr, S: tl.constexpr):
    """Return each branch's observed bits as a number, and whether its information bit is 1."""
    at = branch_bits + tl.arange(0, 2 * S)[None, :] * (OUT + 1)
    labels = tl.zeros([1, 2 * S], tl.int32)
    for bit in tl.static_range(OUT):
        labels = 2 * labels + tl.load(at + bit).to(tl.int32)
    return labels, tl.load(at + OUT) == 1


@triton.jit
def zero_state(like, ROWS: tl.constexpr, S: tl.constexpr):
    impossible = tl.full([ROWS, S], IMPOSSIBLE, like.dtype.element_ty)
    return tl.where(tl.arange(0, S)[None, :] == 0, 0.0, impossible)


@triton.jit
def _by_end(branches, ENTERED: tl.constexpr):
    """Group branches in pairs, by the state that they enter or leave."""
    rows: tl.constexpr = branches.shape[0]
    states: tl.constexpr = branches.shape[1] // 2
    if ENTERED:
        pairs = tl.reshape(branches, [rows, states, 2])
    else:
        pairs = tl.permute(tl.reshape(branches, [rows, 2, states]), (0, 2, 1))
    return pairs


@triton.jit
def _ungroup(pairs, ENTERED: tl.constexpr):
    ordered = pairs if ENTERED else tl.permute(pairs, (0, 2, 1))
    return tl.reshape(ordered, [pairs.shape[0], 2 * pairs.shape[1]])


@triton.jit
def _spread(metrics, ENTERED: tl.constexpr):
    """Give each branch the metric of the state that it enters or leaves."""
    return _ungroup(tl.join(metrics, metrics), ENTERED)


@triton.jit
def advance(
    metrics, branches, AHEAD: tl.constexpr, MAX_LOG: tl.constexpr, SCALED: tl.constexpr = True
):
    """Return the state metrics one step on, and each branch's share in them."""
    total, shares = log_sum(_by_end(_spread(metrics, not AHEAD) + branches, AHEAD), 2, MAX_LOG)
    return total - largest(total, 1)[:, None] if SCALED else total, _ungroup(shares, AHEAD)


@triton.jit
def _end(ends, llr, rows, side, S: tl.constexpr):
    if ends is None:
        found = zero_state(llr, rows.shape[0], S)
    else:
        found = tl.load(ends + (2 * rows[:, None] + side) * S + tl.arange(0, S)[None, :])
    return found


@triton.jit
def _sides(metrics, ones, MAX_LOG: tl.constexpr):
    """Return the log weights of a bit's zeros and ones, and each branch's share in its own."""
    zero, zero_shares = log_sum(tl.where(ones, -float("inf"), metrics), 1, MAX_LOG)
    one, one_shares = log_sum(tl.where(ones, metrics, -float("inf")), 1, MAX_LOG)
    return zero, one, zero_shares + one_shares


@triton.jit
def _output(out, ones_out, at, live, metrics, ones, MAX_LOG: tl.constexpr):
    """Store a bit's LLR; or, given `ones_out`, its two log weights."""
    if ones_out is None:
        tl.store(out + at, bit_llr(metrics, ones, MAX_LOG)[0], live)
    else:
        zero, one, _ = _sides(metrics, ones, MAX_LOG)
        tl.store(out + at, zero, live)
        tl.store(ones_out + at, one, live)


@triton.jit
def _output_adjoint(bar, ones_bar, at, exists, metrics, ones, MAX_LOG: tl.constexpr):
    pull = tl.load(bar + at, exists, 0.0)[:, None]
    if ones_bar is None:
        found = bit_llr(metrics, ones, MAX_LOG)[1] * pull
    else:
        pull = tl.where(ones, tl.load(ones_bar + at, exists, 0.0)[:, None], pull)
        found = _sides(metrics, ones, MAX_LOG)[2] * pull
    return found


@kernel
def _forward(
    count, llr, branch_bits, ends, alphas, info, extrinsic, info_ones_out, extrinsic_ones_out,
    steps, known, windows, length,
    ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    """A word of `length` steps takes `windows` rows, and may end within the last."""
    SCALED: tl.constexpr = info_ones_out is None
    rows, live = own_rows(count, ROWS)
    labels, info_ones = trellis(branch_bits, OUT, S)
    stored = alphas + rows[:, None] * steps * S + tl.arange(0, S)[None, :]
    alpha = _end(ends, llr, rows, 0, S)
    for t in range(steps):
        tl.store(stored + t * S, alpha, live[:, None])
        branches = label_metrics(llr + (rows * steps + t) * OUT, labels, -1, OUT)
        alpha, _shares = advance(alpha, branches, True, MAX_LOG, SCALED)
    tl.debug_barrier()  # other threads read what these have stored

    beta, rest = _end(ends, llr, rows, 1, S), length - rows % windows * steps
    for step in range(steps):
        t = steps - 1 - step
        at = (rows * steps + t) * OUT
        paths = _spread(tl.load(stored + t * S), False) + _spread(beta, True)
        for bit in range(OUT):
            metrics, ones = (
                paths + label_metrics(llr + at, labels, bit, OUT),
                is_one(labels, bit, OUT),
            )
            _output(extrinsic, extrinsic_ones_out, at + bit, live, metrics, ones, MAX_LOG)
        branches, place = label_metrics(llr + at, labels, -1, OUT), rows * known + t
        _output(
            info, info_ones_out, place, live & (t < known), paths + branches, info_ones, MAX_LOG
        )
        beta = tl.where(t < rest[:, None], advance(beta, branches, False, MAX_LOG, SCALED)[0], beta)


@kernel
def _backward(
    count, llr, branch_bits, ends, info_bar, extrinsic_bar, info_ones_bar, extrinsic_ones_bar,
    betas, alphas, alpha_bars, llr_bar, steps, known,
    ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, info_ones = trellis(branch_bits, OUT, S)
    states = rows[:, None] * steps * S + tl.arange(0, S)[None, :]
    beta = _end(ends, llr, rows, 1, S)
    for step in range(steps):
        back = steps - 1 - step
        tl.store(betas + states + back * S, beta, live[:, None])
        late = label_metrics(llr + (rows * steps + back) * OUT, labels, -1, OUT)
        beta, _shares = advance(beta, late, False, MAX_LOG)
    tl.debug_barrier()

    # β ran back in time, so its gradient runs forward, beside α and the outputs' gradients.
    alpha, beta_bar = _end(ends, llr, rows, 0, S), tl.zeros_like(beta)
    for t in range(steps):
        at = (rows * steps + t) * OUT
        beta = tl.load(betas + states + t * S)
        paths = _spread(alpha, False) + _spread(beta, True)
        branches = label_metrics(llr + at, labels, -1, OUT)
        paths_bar = _output_adjoint(
            info_bar,
            info_ones_bar,
            rows * known + t,
            t < known,
            paths + branches,
            info_ones,
            MAX_LOG,
        )
        _earlier, shares = advance(beta, branches, False, MAX_LOG)
        through_beta = shares * _spread(beta_bar, False)
        bits_bar = label_metrics_adjoint(paths_bar + through_beta, llr + at, labels, -1, OUT)
        for bit in range(OUT):
            metrics = paths + label_metrics(llr + at, labels, bit, OUT)
            metrics_bar = _output_adjoint(
                extrinsic_bar,
                extrinsic_ones_bar,
                at + bit,
                live,
                metrics,
                is_one(labels, bit, OUT),
                MAX_LOG,
            )
            paths_bar += metrics_bar
            bits_bar += label_metrics_adjoint(metrics_bar, llr + at, labels, bit, OUT)
        store_bits(llr_bar + at, bits_bar, live, OUT)
        tl.store(alphas + states + t * S, alpha, live[:, None])
        tl.store(alpha_bars + states + t * S, tl.sum(_by_end(paths_bar, False), 2), live[:, None])
        beta_bar = tl.sum(_by_end(paths_bar + through_beta, True), 2)
        alpha, _ahead_shares = advance(alpha, branches, True, MAX_LOG)
    tl.debug_barrier()

    alpha_bar, columns = tl.zeros_like(alpha), bit_columns(OUT)
    for step in range(steps):
        back = steps - 1 - step
        here = (rows * steps + back) * OUT
        late = label_metrics(llr + here, labels, -1, OUT)
        _later, parts = advance(tl.load(alphas + states + back * S), late, True, MAX_LOG)
        through_alpha = parts * _spread(alpha_bar, True)
        more = label_metrics_adjoint(through_alpha, llr + here, labels, -1, OUT)
        tl.atomic_add(
            llr_bar + here[:, None] + columns, more, live[:, None] & (columns < OUT), "relaxed"
        )
        alpha_bar = tl.load(alpha_bars + states + back * S) + tl.sum(
            _by_end(through_alpha, False), 2
        )


def run(
    kernel: Any, rows: int, llr: Tensor, branch_bits: Tensor, *arguments: Any, **named: Any
) -> None:
    tiles = tiling(len(branch_bits), llr.dtype, _PER_THREAD // (2 if kernel is _backward else 1))
    sizes = {"OUT": llr.shape[2], "S": len(branch_bits) // 2}
    launch(kernel, rows, tiles, llr, branch_bits, *arguments, **sizes, **named)


def decode_rows(
    llr: Tensor, branch_bits: Tensor, max_log: bool, outs: Sequence[Tensor],
    ends: Tensor | None = None, windows: int = 1, length: int = 0,
) -> None:  # fmt: skip
    """Fill two `outs` with LLRs, or four with log weights: see `ops.start_states`."""
    (rows, steps, _), all_outs = llr.shape, [*outs, None, None][:4]
    alphas = llr.new_empty(rows, steps, len(branch_bits) // 2)
    sizes = steps, outs[0].shape[1], windows, length or steps
    run(_forward, rows, llr, branch_bits, ends, alphas, *all_outs, *sizes, MAX_LOG=max_log)


def differentiate_rows(
    llr: Tensor, branch_bits: Tensor, max_log: bool, gradients: Sequence[Tensor],
    ends: Tensor | None = None,
) -> Tensor:  # fmt: skip
    (rows, steps, _), out = llr.shape, llr.new_empty(llr.shape)
    scratch = [llr.new_empty(rows, steps, len(branch_bits) // 2) for _ in range(3)]
    tensors, known = (*[*gradients, None, None][:4], *scratch, out), gradients[0].shape[1]
    run(_backward, rows, llr, branch_bits, ends, *tensors, steps, known, MAX_LOG=max_log)
    return out
