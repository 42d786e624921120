"""Cuts long words into windows, which fill the lanes and bound the memory.

A recursion forgets where it started, so a short run over a window's neighbour gives a guess of
what enters the window. Each guess is then held against what the neighbour really hands over, and
a window whose guess was off by more than rounding runs again. The result is therefore that of
one run over the whole word, for any input. Only the time depends on how soon the code forgets.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.cpu.bcjr_backward import differentiate_rows
from torchdfe.ops.cpu.bcjr_forward import decode_rows
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.definitions.bcjr import memory
from torchdfe.ops.definitions.metrics import IMPOSSIBLE

_GUESS_STEPS = 40  # for each cell of the register
_LARGEST_TRELLIS = 1 << 16  # steps × states in a window: 8 MiB of α in single precision
_SMALLEST_TRELLIS = 1 << 14  # of a word that is worth cutting
_FREE_ROUNDS = 3


def windows_in(llr: Tensor, branch_bits: Tensor) -> int:
    """Choose how many windows a word gets. The number of threads must not matter."""
    (words, steps, _), states = llr.shape, len(branch_bits) // 2
    if steps * states < _SMALLEST_TRELLIS or not words:
        return 1
    guess = _GUESS_STEPS * memory(branch_bits)
    needed = math.ceil(steps / max(_LARGEST_TRELLIS // states, 3 * guess))
    filling = math.ceil(words * needed / WIDTH) * WIDTH // words
    return max(needed, min(filling, steps // guess))


def decode(llr: Tensor, branch_bits: Tensor, max_log: bool, count: int) -> tuple[Tensor, Tensor]:
    rows = _cut(llr, count, math.inf)
    outs = rows.new_empty(rows.shape[:2]), torch.empty_like(rows)
    _find_ends(rows, branch_bits, max_log, count, outs)
    return _join(outs[0], llr, memory(branch_bits)), _join(outs[1], llr)


def differentiate(
    gradients: Sequence[Tensor], llr: Tensor, branch_bits: Tensor, max_log: bool, count: int
) -> Tensor:
    rows = _cut(llr, count, math.inf)
    pulls = [_cut(x, count) for x in (pad(gradients[0], (0, memory(branch_bits))), gradients[1])]
    ends, out = _find_ends(rows, branch_bits, max_log, count, ()), torch.empty_like(rows)

    def run(chosen: np.ndarray, bars: np.ndarray) -> None:
        own = [pull[chosen] for pull in pulls]
        out[chosen] = differentiate_rows(
            rows[chosen], branch_bits, max_log, own, ends[chosen], bars
        )
        # The gradients of a step's states sum to zero. Rounding's remainder would never fade.
        bars -= bars.mean(-1, keepdims=True)

    def slack(bars: np.ndarray) -> np.ndarray:
        return 4 * math.sqrt(rows.shape[1]) * abs(bars).max(axis=(1, 2, 3), keepdims=True)

    _settle(run, np.zeros_like(ends), count, slack)
    return _join(out, llr)


def _find_ends(
    rows: Tensor, branch_bits: Tensor, max_log: bool, count: int, outs: Sequence[Tensor]
) -> np.ndarray:
    """Return ln α before each window and ln β after it, [R, 2, S], and decode into `outs`."""

    def run(chosen: np.ndarray, ends: np.ndarray) -> None:
        own = tuple(out[chosen] for out in outs)
        decode_rows(rows[chosen], branch_bits, max_log, own, ends)
        for out, part in zip(outs, own, strict=True):
            out[chosen] = part
        ends -= ends.max(-1, keepdims=True)

    guesses = rows.new_zeros(len(rows), 2, len(branch_bits) // 2).numpy()
    reach = min(_GUESS_STEPS * memory(branch_bits), rows.shape[1])
    decode_rows(rows, branch_bits, max_log, (), guesses, reach)
    guesses -= guesses.max(-1, keepdims=True)
    ends = np.full_like(guesses, IMPOSSIBLE)
    ends[..., 0] = 0.0
    ends = _handed_over(guesses, ends, count)
    _settle(run, ends, count, lambda logs: 8 * (2 + abs(logs)))
    return ends


def _handed_over(leaving: np.ndarray, entering: np.ndarray, count: int) -> np.ndarray:
    """Pass side 0 of each window to the next, and side 1 to the one before. A word's ends stay."""
    source, target = (x.reshape(-1, count, *x.shape[1:]) for x in (leaving, entering.copy()))
    target[:, 1:, 0], target[:, :-1, 1] = source[:, :-1, 0], source[:, 1:, 1]
    return target.reshape(entering.shape)


def _settle(
    run: Callable[[np.ndarray, np.ndarray], None],
    entering: np.ndarray,
    count: int,
    slack: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Run windows, and correct `entering`, until each got what its neighbours hand over.

    `run(chosen, values)` replaces what enters the chosen windows by what leaves them. `slack`
    gives the differences that count as rounding, in units of the last place of 1.
    """
    leaving, chosen = np.empty_like(entering), np.arange(len(entering))
    shape, unit = (-1, count, *entering.shape[1:]), np.finfo(entering.dtype).eps
    for rounds in itertools.count(1):
        values = entering[chosen]
        run(chosen, values)
        leaving[chosen] = values
        due, given = _handed_over(leaving, entering, count).reshape(shape), entering.reshape(shape)
        wrong = (abs(due - given) > unit * slack(due)).any(-1)
        if rounds >= _FREE_ROUNDS:
            # This word forgets slowly. Only the first wrong window from each end is sure to stay
            # right, so running all of them again would take quadratic time.
            most = max(WIDTH // (2 * len(wrong)), 1)
            wrong[..., 0] &= wrong[..., 0].cumsum(1) <= most
            wrong[..., 1] &= wrong[:, ::-1, 1].cumsum(1)[:, ::-1] <= most
        if not wrong.any():
            return
        given[wrong], chosen = due[wrong], np.flatnonzero(wrong.any(-1))


def _cut(values: Tensor, count: int, fill: float = 0.0) -> Tensor:
    """[B, T, ...] to [B·count, T', ...]. Certain zeros in front keep a word in state zero."""
    padding = (0, 0) * (values.dim() - 2) + (-values.shape[1] % count, 0)
    return pad(values, padding, value=fill).view(len(values) * count, -1, *values.shape[2:])


def _join(rows: Tensor, llr: Tensor, tail: int = 0) -> Tensor:
    words = rows.view(len(llr), -1, *rows.shape[2:])[:, -llr.shape[1] :]
    return words[:, : llr.shape[1] - tail].clone(memory_format=torch.contiguous_format)
