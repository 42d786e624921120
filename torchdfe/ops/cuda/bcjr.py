"""Kernels for `definitions.bcjr`.

A tile of the 2S branches, reshaped to [2, S], has the states that they leave on its last axis;
reshaped to [S, 2], it has the states that they enter on its first.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import (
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
from torchdfe.ops.cuda.numbers import largest
from torchdfe.ops.definitions.bcjr import outputs

_PER_THREAD = {"_forward": 4, "_backward": 2}


@triton.jit
def _trellis(branch_bits, OUT: tl.constexpr, S: tl.constexpr):
    """Return each branch's observed bits as a number, and whether its information bit is 1."""
    at = branch_bits + tl.arange(0, 2 * S)[None, :] * (OUT + 1)
    labels = tl.zeros([1, 2 * S], tl.int32)
    for bit in tl.static_range(OUT):
        labels = 2 * labels + tl.load(at + bit).to(tl.int32)
    return labels, tl.load(at + OUT) == 1


@triton.jit
def _zero_state(like, ROWS: tl.constexpr, S: tl.constexpr):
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
def _step(metrics, branches, AHEAD: tl.constexpr, MAX_LOG: tl.constexpr):
    """Return the state metrics one step on, and each branch's share in them."""
    total, shares = log_sum(_by_end(_spread(metrics, not AHEAD) + branches, AHEAD), 2, MAX_LOG)
    return total - largest(total, 1)[:, None], _ungroup(shares, AHEAD)


@triton.jit
def _forward(
    count, llr, branch_bits, alphas, info, extrinsic, steps, known,
    ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, info_ones = _trellis(branch_bits, OUT, S)
    stored = alphas + rows[:, None] * steps * S + tl.arange(0, S)[None, :]
    alpha = _zero_state(llr, ROWS, S)
    for t in range(steps):
        tl.store(stored + t * S, alpha, live[:, None])
        branches = label_metrics(llr + (rows * steps + t) * OUT, labels, -1, OUT)
        alpha, _shares = _step(alpha, branches, True, MAX_LOG)
    tl.debug_barrier()  # other threads read what these have stored

    beta = _zero_state(llr, ROWS, S)
    for step in range(steps):
        t = steps - 1 - step
        at = (rows * steps + t) * OUT
        paths = _spread(tl.load(stored + t * S), False) + _spread(beta, True)
        for bit in range(OUT):
            metrics = paths + label_metrics(llr + at, labels, bit, OUT)
            own, _slope = bit_llr(metrics, is_one(labels, bit, OUT), MAX_LOG)
            tl.store(extrinsic + at + bit, own, live)
        branches = label_metrics(llr + at, labels, -1, OUT)
        posterior, _info_slope = bit_llr(paths + branches, info_ones, MAX_LOG)
        tl.store(info + rows * known + t, posterior, live & (t < known))
        beta, _back_shares = _step(beta, branches, False, MAX_LOG)


@triton.jit
def _backward(
    count, info_bar, extrinsic_bar, llr, branch_bits, betas, alphas, alpha_bars, llr_bar,
    steps, known, ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, info_ones = _trellis(branch_bits, OUT, S)
    states = rows[:, None] * steps * S + tl.arange(0, S)[None, :]
    beta = _zero_state(llr, ROWS, S)
    for step in range(steps):
        back = steps - 1 - step
        tl.store(betas + states + back * S, beta, live[:, None])
        late = label_metrics(llr + (rows * steps + back) * OUT, labels, -1, OUT)
        beta, _shares = _step(beta, late, False, MAX_LOG)
    tl.debug_barrier()

    # β ran back in time, so its gradient runs forward, beside α and the outputs' gradients.
    alpha, beta_bar = _zero_state(llr, ROWS, S), tl.zeros_like(beta)
    for t in range(steps):
        at = (rows * steps + t) * OUT
        beta = tl.load(betas + states + t * S)
        paths = _spread(alpha, False) + _spread(beta, True)
        branches = label_metrics(llr + at, labels, -1, OUT)
        _posterior, slope = bit_llr(paths + branches, info_ones, MAX_LOG)
        paths_bar = slope * tl.load(info_bar + rows * known + t, t < known, 0.0)[:, None]
        _earlier, shares = _step(beta, branches, False, MAX_LOG)
        through_beta = shares * _spread(beta_bar, False)
        bits_bar = label_metrics_adjoint(paths_bar + through_beta, llr + at, labels, -1, OUT)
        for bit in range(OUT):
            metrics = paths + label_metrics(llr + at, labels, bit, OUT)
            _own, own_slope = bit_llr(metrics, is_one(labels, bit, OUT), MAX_LOG)
            metrics_bar = own_slope * tl.load(extrinsic_bar + at + bit)[:, None]
            paths_bar += metrics_bar
            bits_bar += label_metrics_adjoint(metrics_bar, llr + at, labels, bit, OUT)
        store_bits(llr_bar + at, bits_bar, live, OUT)
        tl.store(alphas + states + t * S, alpha, live[:, None])
        tl.store(alpha_bars + states + t * S, tl.sum(_by_end(paths_bar, False), 2), live[:, None])
        beta_bar = tl.sum(_by_end(paths_bar + through_beta, True), 2)
        alpha, _ahead_shares = _step(alpha, branches, True, MAX_LOG)
    tl.debug_barrier()

    alpha_bar, columns = tl.zeros_like(alpha), bit_columns(OUT)
    for step in range(steps):
        back = steps - 1 - step
        here = (rows * steps + back) * OUT
        late = label_metrics(llr + here, labels, -1, OUT)
        _later, parts = _step(tl.load(alphas + states + back * S), late, True, MAX_LOG)
        through_alpha = parts * _spread(alpha_bar, True)
        more = label_metrics_adjoint(through_alpha, llr + here, labels, -1, OUT)
        tl.atomic_add(
            llr_bar + here[:, None] + columns, more, live[:, None] & (columns < OUT), "relaxed"
        )
        alpha_bar = tl.load(alpha_bars + states + back * S) + tl.sum(
            _by_end(through_alpha, False), 2
        )


def _run(kernel: Any, arguments: tuple[Any, ...], known: int, *tensors: Tensor) -> None:
    llr, branch_bits, max_log = arguments
    (blocks, steps, width), branches = llr.shape, len(branch_bits)
    tiles = tiling(branches, llr.dtype, _PER_THREAD[kernel.__name__])
    launch(
        kernel, blocks, tiles, *tensors, steps, known, OUT=width, S=branches // 2, MAX_LOG=max_log
    )


def _scratch(llr: Tensor, branch_bits: Tensor, *_: Any) -> Tensor:
    return llr.new_empty(*llr.shape[:2], len(branch_bits) // 2)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    _run(_forward, arguments, outs[0].shape[1], *arguments[:2], _scratch(*arguments), *outs)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    out, scratch = torch.empty_like(arguments[0]), [_scratch(*arguments) for _ in range(3)]
    _run(_backward, arguments, gradients[0].shape[1], *gradients, *arguments[:2], *scratch, out)
    return [out]
