"""Kernels for `definitions.squash`. A row is one value."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import sigmoid, tanh
from torchdfe.ops.definitions.squash import MAX_LOG_FACTOR, logit, outputs

_BOUND = tl.constexpr(MAX_LOG_FACTOR)


@triton.jit
def _squash(count, output, out_bar, out, ROWS: tl.constexpr, SHIFT: tl.constexpr):
    """Store the values; or, given their gradient, that of the network's output."""
    rows, live = own_rows(count, ROWS)
    if SHIFT is None:
        bent = tanh(tl.load(output + rows) / _BOUND)
        value = tl.exp(bent * _BOUND)
        slope = value * (1 - bent * bent)
    else:
        value = sigmoid(tl.load(output + rows) + SHIFT)
        slope = value * (1 - value)
    if out_bar is not None:
        value = slope * tl.load(out_bar + rows)
    tl.store(out + rows, value, live)


def forward(output: Tensor, start: float | None, gradient: Tensor | None = None) -> Tensor:
    out, shift = outputs(output), None if start is None else logit(start)
    launch(_squash, out.numel(), FLAT, output, gradient, out, SHIFT=shift)
    return out


def backward(gradients: list[Tensor], _: Any, output: Tensor, start: float | None) -> list[Tensor]:
    return [forward(output, start, gradients[0])]
