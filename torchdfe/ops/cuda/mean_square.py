"""Kernels for `definitions.mean_square`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import ALONG, FLAT, SPAN, launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.definitions.mean_square import outputs


@triton.jit
def _forward(count, values, out, size, ROWS: tl.constexpr, LIMIT: tl.constexpr):
    rows, live = own_rows(count, ROWS)
    total = tl.zeros([ROWS, SPAN], out.dtype.element_ty)
    for start in range(0, size, SPAN):
        columns = start + tl.arange(0, SPAN)[None, :]
        value = clip(tl.load(values + rows[:, None] * size + columns, columns < size, 0.0), LIMIT)
        total += value * value
    tl.store(out + rows, tl.sum(total, 1) / size, live)


@triton.jit
def _backward(count, out_bar, values, values_bar, size, ROWS: tl.constexpr, LIMIT: tl.constexpr):
    rows, live = own_rows(count, ROWS)
    value = tl.load(values + rows, live, 0.0)
    slope = 2 * value * tl.load(out_bar + rows // size) / size
    tl.store(values_bar + rows, tl.where(tl.abs(value) <= LIMIT, slope, 0.0), live)


def forward(values: Tensor, limit: float) -> Tensor:
    out = outputs(values)
    launch(_forward, len(out), ALONG, values, out, values.shape[1], LIMIT=limit)
    return out


def backward(gradients: list[Tensor], _: Any, values: Tensor, limit: float) -> list[Tensor]:
    out = torch.empty_like(values)
    launch(_backward, values.numel(), FLAT, *gradients, values, out, values.shape[1], LIMIT=limit)
    return [out]
