"""Kernels for `definitions.rearrange`. A row is one output."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.definitions.rearrange import outputs


@triton.jit
def _sources(rows, index, size, length):
    place = tl.load(index + rows % length)
    return rows // length * size + place, place < size


@triton.jit
def _forward(
    count, values, index, out, size, length,
    ROWS: tl.constexpr, FILL: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    at, inside = _sources(rows, index, size, length)
    value = clip(tl.load(values + at, inside, 0.0), LIMIT)
    tl.store(out + rows, tl.where(inside, value, tl.full([], FILL, value.dtype)), live)


@triton.jit
def _backward(
    count, out_bar, values, index, values_bar, size, length, ROWS: tl.constexpr, LIMIT: tl.constexpr
):
    rows, live = own_rows(count, ROWS)
    at, inside = _sources(rows, index, size, length)
    value = tl.load(values + at, inside, 0.0)
    tl.store(values_bar + at, tl.load(out_bar + rows), live & inside & (tl.abs(value) <= LIMIT))


def forward(values: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    out, sizes = outputs(values, index), (values.shape[1], len(index))
    launch(_forward, out.numel(), FLAT, values, index, out, *sizes, FILL=fill, LIMIT=limit)
    return out


def backward(
    gradients: list[Tensor], _: Any, values: Tensor, index: Tensor, _fill: float, limit: float
) -> list[Tensor]:
    out, sizes = torch.zeros_like(values), (values.shape[1], len(index))
    tensors = gradients[0], values, index, out
    launch(_backward, gradients[0].numel(), FLAT, *tensors, *sizes, LIMIT=limit)
    return [out]
