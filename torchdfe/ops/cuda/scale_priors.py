"""Kernels for `definitions.scale_priors`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import ALONG, FLAT, SPAN, launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.definitions.scale_priors import outputs


@triton.jit
def _forward(
    count, llr, heard, scale, echo, scaled, echoed, size, ROWS: tl.constexpr, LIMIT: tl.constexpr
):
    rows, live = own_rows(count, ROWS)
    value = clip(clip(tl.load(llr + rows), LIMIT) * tl.load(scale + rows // size), LIMIT)
    tl.store(scaled + rows, value, live)
    value += clip(tl.load(heard + rows), LIMIT) * tl.load(echo + rows // size)
    tl.store(echoed + rows, value, live)


@triton.jit
def _backward(
    count, scaled_bar, echoed_bar, llr, heard, scale, echo,
    llr_bar, heard_bar, scale_bar, echo_bar, size, ROWS: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    factor, share = tl.load(scale + rows)[:, None], tl.load(echo + rows)[:, None]
    factor_bar = tl.zeros([ROWS, SPAN], factor.dtype)
    share_bar = tl.zeros_like(factor_bar)
    for start in range(0, size, SPAN):
        columns = start + tl.arange(0, SPAN)[None, :]
        at, inside = rows[:, None] * size + columns, live[:, None] & (columns < size)
        new, old = tl.load(llr + at, inside, 0.0), tl.load(heard + at, inside, 0.0)
        pull = tl.load(echoed_bar + at, inside, 0.0)
        both = pull + tl.load(scaled_bar + at, inside, 0.0)
        both = tl.where(tl.abs(clip(new, LIMIT) * factor) <= LIMIT, both, 0.0)
        tl.store(llr_bar + at, tl.where(tl.abs(new) <= LIMIT, both * factor, 0.0), inside)
        tl.store(heard_bar + at, tl.where(tl.abs(old) <= LIMIT, pull * share, 0.0), inside)
        factor_bar += both * clip(new, LIMIT)
        share_bar += pull * clip(old, LIMIT)
    tl.store(scale_bar + rows, tl.sum(factor_bar, 1), live)
    tl.store(echo_bar + rows, tl.sum(share_bar, 1), live)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    (*tensors, limit), outs = arguments, outputs(*arguments)
    launch(_forward, outs[0].numel(), FLAT, *tensors, *outs, outs[0].shape[1], LIMIT=limit)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    (*tensors, limit), (blocks, size) = arguments, arguments[0].shape
    outs = [torch.empty_like(tensor) for tensor in tensors]
    launch(_backward, blocks, ALONG, *gradients, *tensors, *outs, size, LIMIT=limit)
    return outs
