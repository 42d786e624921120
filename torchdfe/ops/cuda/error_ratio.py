"""Kernels for `definitions.error_ratio`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import ALONG, SPAN, launch
from torchdfe.ops.cuda.metrics import own_rows, store_pair
from torchdfe.ops.cuda.numbers import at_most, clip, load
from torchdfe.ops.definitions.error_ratio import MAX_DISTANCE, MAX_ERROR_RATIO, outputs

_FAR, _MOST = tl.constexpr(MAX_DISTANCE), tl.constexpr(MAX_ERROR_RATIO)


@triton.jit
def _gaps(symbols, feedback, at, inside):
    real, imag = load(symbols, at, inside, True)
    fed_real, fed_imag = load(feedback, at, inside, True)
    return real - fed_real, imag - fed_imag


@triton.jit
def _measure(symbols, feedback, posterior_var, rows, size, promised, vc):
    """Return the mean γ, the mean of |μ - xe|², 1 + vc/ve and the error ratio."""
    spread = tl.zeros([rows.shape[0], SPAN], vc.dtype)
    power = tl.zeros_like(spread)
    for start in range(0, size, SPAN):
        columns = start + tl.arange(0, SPAN)[None, :]
        at = rows[:, None] * size + columns
        real, imag = _gaps(symbols, feedback, at, columns < size)
        real, imag = clip(real, _FAR), clip(imag, _FAR)
        power += real * real + imag * imag
        spread += tl.load(posterior_var + at, columns < size, 0.0)
    mean, reach = tl.sum(spread, 1) / size, 1 + vc / promised
    distance = tl.sum(power, 1) / size / (reach * reach)
    return mean, distance, reach, (distance + mean) / promised


@triton.jit
def _forward(
    count, symbols, feedback, posterior_var, equalized_var, feedback_var, means, out, size, parts,
    ROWS: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    promised, vc = tl.load(equalized_var + rows) / parts, tl.load(feedback_var + rows)
    mean, _, _, ratio = _measure(symbols, feedback, posterior_var, rows, size, promised, vc)
    ratio = at_most(ratio, _MOST)
    tl.store(means + rows, mean, live)
    tl.store(out + rows, (ratio * ratio) * (ratio * ratio), live)


@triton.jit
def _backward(
    count, means_bar, out_bar, symbols, feedback, posterior_var, equalized_var, feedback_var,
    symbols_bar, feedback_bar, posterior_bar, equalized_bar, feedback_var_bar, size, parts,
    ROWS: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    promised, vc = tl.load(equalized_var + rows) / parts, tl.load(feedback_var + rows)
    _, distance, reach, ratio = _measure(symbols, feedback, posterior_var, rows, size, promised, vc)
    pull = tl.where(ratio > _MOST, 0.0, 4 * ratio * ratio * ratio) * tl.load(out_bar + rows)
    pull /= promised
    vc_bar = -2 * pull * distance / (reach * promised)
    tl.store(feedback_var_bar + rows, vc_bar, live)
    tl.store(equalized_bar + rows, (-pull * ratio - vc_bar * vc / promised) / parts, live)
    each = ((tl.load(means_bar + rows) + pull) / size)[:, None]
    slope = (2 * pull / (reach * reach) / size)[:, None]
    for start in range(0, size, SPAN):
        columns = start + tl.arange(0, SPAN)[None, :]
        at, inside = rows[:, None] * size + columns, live[:, None] & (columns < size)
        real, imag = _gaps(symbols, feedback, at, inside)
        real = tl.where(tl.abs(real) <= _FAR, slope * real, 0.0)
        imag = tl.where(tl.abs(imag) <= _FAR, slope * imag, 0.0)
        store_pair(symbols_bar, at, real, imag, inside)
        store_pair(feedback_bar, at, -real, -imag, inside)
        tl.store(posterior_bar + at, each, inside)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    (*tensors, parts), (blocks, size), outs = arguments, arguments[0].shape, outputs(*arguments)
    launch(_forward, blocks, ALONG, *tensors, *outs, size, parts)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    (*tensors, parts), (blocks, size) = arguments, arguments[0].shape
    outs = [torch.empty_like(tensor) for tensor in tensors]
    launch(_backward, blocks, ALONG, *gradients, *tensors, *outs, size, parts)
    return outs
