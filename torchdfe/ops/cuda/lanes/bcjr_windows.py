"""Cuts a few long words into windows that run side by side, as `cpu.bcjr_windows` does.

Each window guesses what enters it from a short run over its neighbour. A word's guesses are then
held, in order, against what the neighbours really hand over, and a window whose guess was off
runs again. All that happens on the device, so the host never waits.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.cuda.lanes.bcjr import advance, decode_rows, run, trellis, zero_state
from torchdfe.ops.cuda.lanes.metrics import label_metrics, own_rows
from torchdfe.ops.cuda.launch import kernel
from torchdfe.ops.definitions.bcjr import memory

_GUESS_STEPS = 40  # for each cell of the register
# A thread's step is several times quicker than a tile's, so it takes this much to gain.
_MOST_WORDS, _LEAST_WINDOWS = 256, 16


@triton.jit
def _through(
    metrics, word, labels, first, steps, length,
    AHEAD: tl.constexpr, OUT: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    """Run `steps` steps from `first` on, of which those outside the word do nothing."""
    for step in range(steps):
        t = first + step if AHEAD else first - step
        inside = (t >= 0) & (t < length)
        branches = label_metrics(word + tl.where(inside, t, 0) * OUT, labels, -1, OUT)
        metrics = tl.where(inside[:, None], advance(metrics, branches, AHEAD, MAX_LOG)[0], metrics)
    return metrics


@kernel
def _guess(
    count, llr, branch_bits, entering, leaving, windows, span, length, reach,
    ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, AHEAD: tl.constexpr,
    MAX_LOG: tl.constexpr,
):  # fmt: skip
    """A row is a window."""
    rows, live = own_rows(count, ROWS)
    labels, word = trellis(branch_bits, OUT, S)[0], llr + rows // windows * length * OUT
    edge = rows % windows * span + (0 if AHEAD else span - 1)
    start = edge - reach if AHEAD else edge + reach
    metrics = tl.where(((start > 0) & (start < length - 1))[:, None], 0.0, zero_state(llr, ROWS, S))
    metrics = _through(metrics, word, labels, start, reach, length, AHEAD, OUT, MAX_LOG)
    at = (2 * rows[:, None] + (0 if AHEAD else 1)) * S + tl.arange(0, S)[None, :]
    tl.store(entering + at, metrics, live[:, None])
    metrics = _through(metrics, word, labels, edge, span, length, AHEAD, OUT, MAX_LOG)
    tl.store(leaving + at, metrics, live[:, None])


@kernel
def _settle(
    count, llr, branch_bits, entering, leaving, ends, windows, span, length,
    ROWS: tl.constexpr, OUT: tl.constexpr, S: tl.constexpr, AHEAD: tl.constexpr,
    MAX_LOG: tl.constexpr, SLACK: tl.constexpr,
):  # fmt: skip
    """A row is a word."""
    rows, live = own_rows(count, ROWS)
    labels, word = trellis(branch_bits, OUT, S)[0], llr + rows * length * OUT
    due = zero_state(llr, ROWS, S)
    for step in range(windows):
        window = rows * 0 + (step if AHEAD else windows - 1 - step)
        at = (2 * (rows * windows + window)[:, None] + (0 if AHEAD else 1)) * S + tl.arange(0, S)[
            None, :
        ]
        tl.store(ends + at, due, live[:, None])
        agrees = tl.abs(due - tl.load(entering + at)) <= (2 + tl.abs(due)) * SLACK
        is_right, handed = tl.min(agrees.to(tl.int32), 1), tl.load(leaving + at)
        edge, steps = window * span + (0 if AHEAD else span - 1), span * (1 - tl.min(is_right, 0))
        again = _through(due, word, labels, edge, steps, length, AHEAD, OUT, MAX_LOG)
        due = tl.where(is_right[:, None] == 1, handed, again)


def windows_in(llr: Tensor, branch_bits: Tensor) -> int:
    # The root balances a window's own run against the walk along the word.
    words, steps, _ = llr.shape
    count = steps // max(2 * _GUESS_STEPS * memory(branch_bits), math.isqrt(steps))
    return count if count >= _LEAST_WINDOWS and 0 < words <= _MOST_WORDS else 1


def decode(llr: Tensor, branch_bits: Tensor, max_log: bool, windows: int) -> tuple[Tensor, Tensor]:
    (words, length, width), tail, llr = llr.shape, memory(branch_bits), llr.contiguous()
    span = triton.cdiv(length, windows)
    windows = triton.cdiv(length, span)
    *guesses, ends = (llr.new_empty(words * windows, 2, 1 << tail) for _ in range(3))
    sizes, slack = (windows, span, length), 8 * torch.finfo(llr.dtype).eps
    for ahead in (True, False):
        named = {"AHEAD": ahead, "MAX_LOG": max_log}
        run(_guess, len(ends), llr, branch_bits, *guesses, *sizes, _GUESS_STEPS * tail, **named)
        run(_settle, words, llr, branch_bits, *guesses, ends, *sizes, SLACK=slack, **named)
    rows = pad(llr, (0, 0, 0, windows * span - length)).view(-1, span, width)
    info, extrinsic = rows.new_empty(rows.shape[:2]), torch.empty_like(rows)
    decode_rows(rows, branch_bits, max_log, (info, extrinsic), ends, windows, length)
    return (
        info.view(words, -1)[:, : length - tail].clone(),
        extrinsic.view(words, -1, width)[:, :length].clone(),
    )
