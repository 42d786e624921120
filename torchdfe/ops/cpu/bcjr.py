"""Kernels for `definitions.bcjr`, in the log domain."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.bcjr_probabilities import with_probabilities
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import extent, inline, kernel
from torchdfe.ops.cpu.elementary import exp, logaddexp
from torchdfe.ops.cpu.lanes import maximum, splat, where
from torchdfe.ops.cpu.metrics import (
    bit_llr,
    bit_llr_adjoint,
    clip,
    label_metrics,
    label_metrics_adjoint,
    split_members,
    unless_saturated,
)
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.bcjr import outputs
from torchdfe.ops.definitions.metrics import IMPOSSIBLE, OUTPUT_LIMIT


@inline
def _start(metrics: Any, at: int, states: int) -> None:
    for s in range(states):
        metrics[at + s] = IMPOSSIBLE if s else 0.0


@inline
def _branches(s: int, states: int, ahead: bool) -> Any:
    """The two branches into state s (`ahead`) or out of it, and the states at their far ends."""
    if ahead:
        return 2 * s, 2 * s + 1, (2 * s) & (states - 1), (2 * s + 1) & (states - 1)
    return s, s + states, s >> 1, (s + states) >> 1


@inline
def _step(
    metrics: Any, to: int, at: int, table: Any, trellis: Any, ahead: bool, max_log: bool
) -> None:
    """Take the state metrics at `at` one step along the trellis, and put them at `to`."""
    labels, states = trellis
    top = splat(table[0], IMPOSSIBLE)
    for s in range(states):
        upper, lower, upper_end, lower_end = _branches(s, states, ahead)
        a = metrics[at + upper_end] + table[labels[upper]]
        b = metrics[at + lower_end] + table[labels[lower]]
        total = maximum(a, b) if max_log else logaddexp(a, b)
        metrics[to + s] = total
        top = maximum(top, total)
    for s in range(states):
        metrics[to + s] -= top


@inline
def _step_adjoint(
    bars: Any, metrics: Any, to: int, at: int, table: Any, trellis: Any, ahead: bool, max_log: bool
) -> None:
    """Add to the gradients `bars` of the metrics at `at`, and of the table."""
    metrics_bar, table_bar = bars
    labels, states = trellis
    for s in range(states):
        upper, lower, upper_end, lower_end = _branches(s, states, ahead)
        a = metrics[at + upper_end] + table[labels[upper]]
        b = metrics[at + lower_end] + table[labels[lower]]
        gap = 0.0 - maximum(a - b, b - a)
        odds = where(gap < 0.0, 0.0, splat(gap, 1.0)) if max_log else exp(gap)
        winner = metrics_bar[to + s] / (1.0 + odds)
        a_bar, b_bar = where(a > b, winner, winner * odds), where(a > b, winner * odds, winner)
        metrics_bar[at + upper_end] += a_bar
        metrics_bar[at + lower_end] += b_bar
        table_bar[labels[upper]] += a_bar
        table_bar[labels[lower]] += b_bar


@inline
def _join(paths: Any, alpha: Any, early: int, beta: Any, late: int, states: int) -> None:
    for r in range(2 * states):
        paths[r] = alpha[early + (r & (states - 1))] + beta[late + (r >> 1)]


@kernel
def _forward(
    queue: Any, sizes: Any, llr: Any, labels: Any, members: Any, max_log: bool, done: Any, outs: Any
) -> None:
    steps, n, states = llr.shape[1], len(sizes[0]), len(sizes[1])
    trellis = labels, states
    table, paths, work = local(llr, 1 << n), local(llr, 2 * states), local(llr, states)
    observed, extrinsic, info = tile(llr, steps * n), tile(llr, steps * n), tile(llr, steps)
    alpha, beta = tile(llr, steps * states), tile(llr, 2 * states)
    for first in claims(queue):
        if done[first]:
            continue
        load(observed, llr, first, steps * n)
        _start(alpha, 0, states)
        for t in range(steps - 1):
            label_metrics(table, observed, t * n, n, -1)
            _step(alpha, (t + 1) * states, t * states, table, trellis, True, max_log)
        late = 0  # β needs only two steps, which take turns
        _start(beta, late, states)
        for t in range(steps - 1, -1, -1):
            _join(paths, alpha, t * states, beta, late, states)
            for bit in range(n + 1):
                label_metrics(table, observed, t * n, n, bit)
                value = clip(
                    bit_llr(work, paths, table, members, states, bit, max_log), OUTPUT_LIMIT
                )
                if bit < n:
                    extrinsic[t * n + bit] = value
                else:
                    info[t] = value
            _step(beta, states - late, late, table, trellis, False, max_log)
            late = states - late
        store(info, outs[0], first, outs[0].shape[1])
        store(extrinsic, outs[1], first, steps * n)


@kernel
def _backward(
    queue: Any,
    sizes: Any,
    gradients: Any,
    results: Any,
    llr: Any,
    labels: Any,
    members: Any,
    max_log: bool,
    out: Any,
) -> None:
    steps, n, states = llr.shape[1], len(sizes[0]), len(sizes[1])
    trellis = labels, states
    table, paths, work = local(llr, 1 << n), local(llr, 2 * states), local(llr, states)
    table_bar, paths_bar = local(llr, 1 << n), local(llr, 2 * states)
    known, total = results[0].shape[1], (steps + 1) * states
    observed, observed_bar = tile(llr, steps * n), tile(llr, steps * n)
    extrinsic, extrinsic_bar = tile(llr, steps * n), tile(llr, steps * n)
    info, info_bar = tile(llr, steps), tile(llr, steps)
    alpha, alpha_bar = tile(llr, total), tile(llr, total)
    beta, beta_bar = tile(llr, total), tile(llr, total)
    for first in claims(queue):
        clear(info, steps)
        clear(info_bar, steps)
        load(info_bar, gradients[0], first, known)
        load(extrinsic_bar, gradients[1], first, steps * n)
        load(info, results[0], first, known)
        load(extrinsic, results[1], first, steps * n)
        load(observed, llr, first, steps * n)
        clear(observed_bar, steps * n)
        clear(alpha_bar, total)
        clear(beta_bar, total)
        _start(alpha, 0, states)
        _start(beta, steps * states, states)
        for t in range(steps - 1, -1, -1):
            label_metrics(table, observed, t * n, n, -1)
            _step(beta, t * states, (t + 1) * states, table, trellis, False, max_log)

        # β ran back in time, so its gradient runs forward, beside α and the outputs' gradients.
        for t in range(steps):
            early, late = t * states, (t + 1) * states
            _join(paths, alpha, early, beta, late, states)
            clear(paths_bar, 2 * states)
            for bit in range(n + 1):
                label_metrics(table, observed, t * n, n, bit)
                clear(table_bar, 1 << n)
                if bit < n:
                    pull = unless_saturated(extrinsic_bar[t * n + bit], extrinsic[t * n + bit])
                else:
                    pull = unless_saturated(info_bar[t], info[t])
                    bars = (beta_bar, table_bar)
                    _step_adjoint(bars, beta, early, late, table, trellis, False, max_log)
                bit_llr_adjoint(
                    paths_bar, table_bar, pull, work, paths, table, members, states, bit, max_log
                )
                label_metrics_adjoint(observed_bar, table_bar, observed, t * n, n, bit)
            for r in range(2 * states):
                alpha_bar[early + (r & (states - 1))] += paths_bar[r]
                beta_bar[late + (r >> 1)] += paths_bar[r]
            _step(alpha, late, early, table, trellis, True, max_log)

        for t in range(steps - 2, -1, -1):
            label_metrics(table, observed, t * n, n, -1)
            clear(table_bar, 1 << n)
            bars = (alpha_bar, table_bar)
            _step_adjoint(bars, alpha, (t + 1) * states, t * states, table, trellis, True, max_log)
            label_metrics_adjoint(observed_bar, table_bar, observed, t * n, n, -1)
        store(observed_bar, out, first, steps * n)


@functools.lru_cache(maxsize=64)
def _trellis_of(data: bytes, columns: int) -> tuple[np.ndarray, np.ndarray]:
    bits = np.frombuffer(data, np.int64).reshape(-1, columns)
    labels = bits[:, :-1] @ (1 << np.arange(columns - 2, -1, -1))
    return labels, split_members(bits, labels)


def _trellis(branch_bits: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return each branch's observed bits as a number, and the branches by bit and value."""
    return _trellis_of(branch_bits.numpy().tobytes(), branch_bits.shape[1])


def _sizes(llr: Tensor, branch_bits: Tensor) -> Any:
    return extent(llr.shape[2], llr, largest=2), extent(len(branch_bits) // 2, llr, largest=8)


def forward(llr: Tensor, branch_bits: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    outs, done = outputs(llr, branch_bits, max_log), np.zeros(len(llr), np.bool_)
    arguments = len(llr), _sizes(llr, branch_bits), llr, *_trellis(branch_bits)
    if llr.dtype == torch.float32 and not max_log:
        launch(with_probabilities, *arguments, done, outs)
    if not done.all():
        launch(_forward, *arguments, max_log, done, outs)
    return outs


def backward(
    gradients: list[Tensor], results: list[Tensor], llr: Tensor, branch_bits: Tensor, max_log: bool
) -> list[Tensor]:
    out, trellis = torch.empty_like(llr), _trellis(branch_bits)
    launch(
        _backward,
        len(llr),
        _sizes(llr, branch_bits),
        tuple(gradients),
        tuple(results),
        llr,
        *trellis,
        max_log,
        out,
    )
    return [out]
