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
def _gaps(values, centres, at, inside, CENTRED: tl.constexpr):
    gap = tl.load(values + at, inside, 0.0)
    if CENTRED:
        gap -= tl.load(centres + at, inside, 0.0)
    return gap


@triton.jit
def _forward(
    count, values, centres, out, size,
    ROWS: tl.constexpr, CENTRED: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    total = tl.zeros([ROWS, SPAN], out.dtype.element_ty)
    for start in range(0, size, SPAN):
        columns = start + tl.arange(0, SPAN)[None, :]
        at = rows[:, None] * size + columns
        gap = clip(_gaps(values, centres, at, columns < size, CENTRED), LIMIT)
        total += gap * gap
    tl.store(out + rows, tl.sum(total, 1) / size, live)


@triton.jit
def _backward(
    count, out_bar, values, centres, values_bar, centres_bar, size,
    ROWS: tl.constexpr, CENTRED: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    gap = _gaps(values, centres, rows, live, CENTRED)
    slope = tl.where(tl.abs(gap) <= LIMIT, 2 * gap * tl.load(out_bar + rows // size) / size, 0.0)
    tl.store(values_bar + rows, slope, live)
    if CENTRED:
        tl.store(centres_bar + rows, -slope, live)


def forward(values: Tensor, centres: Tensor, limit: float) -> Tensor:
    out, constants = outputs(values), {"CENTRED": centres.shape[1] > 0, "LIMIT": limit}
    launch(_forward, len(out), ALONG, values, centres, out, values.shape[1], **constants)
    return out


def backward(
    gradients: list[Tensor], _: Any, values: Tensor, centres: Tensor, limit: float
) -> list[Tensor]:
    outs = [torch.empty_like(values), torch.empty_like(centres)]
    launch(
        _backward, values.numel(), FLAT, *gradients, values, centres, *outs, values.shape[1],
        CENTRED=centres.shape[1] > 0, LIMIT=limit,
    )  # fmt: skip
    return outs
