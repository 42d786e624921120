"""Kernels for `definitions.ep_gain`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import own_rows, store_pair
from torchdfe.ops.cuda.numbers import at_least, load, maximum, minimum
from torchdfe.ops.definitions import ep_gain as definition

_LEAST_ECHO, _TINY = tl.constexpr(1 / definition.MAX_FLOORED_GAIN), tl.constexpr(definition.TINY)
_PER_THREAD = 4


@triton.jit
def _echoes(cancel, at, causal):
    """Return the causal taps, their magnitudes, and the two measures of the echo."""
    real, imag = load(cancel, at, causal, True)
    powers = real * real + imag * imag + _TINY
    sizes, norm = tl.sqrt(powers), tl.sqrt(tl.sum(tl.where(causal, powers, 0.0), 1) + _TINY)
    return real, imag, sizes, norm, tl.sum(tl.where(causal, sizes, 0.0), 1) / 2


@triton.jit
def _share(first, second):
    """The derivative of the maximum with respect to its first argument."""
    return tl.where(first > second, 1.0, tl.where(first < second, 0.0, 0.5)).to(first.dtype)


@triton.jit
def _forward(
    count, predicted, floored, equalized_var, cancel, out, span, own, parts,
    ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    columns, variance = tl.arange(0, WIDTH)[None, :], tl.load(equalized_var + rows) / parts
    _, _, _, norm, half = _echoes(cancel, rows[:, None] * span + columns, columns < own)
    stable = 1 / at_least(maximum(norm, half), _LEAST_ECHO)
    raised = minimum(tl.load(floored + rows) / variance, stable)
    tl.store(out + rows, maximum(tl.load(predicted + rows) / variance, raised), live)


@triton.jit
def _backward(
    count, out_bar, predicted, floored, equalized_var, cancel,
    predicted_bar, floored_bar, variance_bar, cancel_bar, span, own, parts,
    ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    columns, variance = tl.arange(0, WIDTH)[None, :], tl.load(equalized_var + rows) / parts
    at, pull = rows[:, None] * span + columns, tl.load(out_bar + rows)
    real, imag, sizes, norm, half = _echoes(cancel, at, columns < own)
    echo = maximum(norm, half)
    stable = 1 / at_least(echo, _LEAST_ECHO)
    low, high = tl.load(predicted + rows) / variance, tl.load(floored + rows) / variance
    low_bar = pull * _share(low, minimum(high, stable))
    high_bar = (pull - low_bar) * _share(stable, high)
    tl.store(predicted_bar + rows, low_bar / variance, live)
    tl.store(floored_bar + rows, high_bar / variance, live)
    tl.store(variance_bar + rows, -(low_bar * low + high_bar * high) / variance / parts, live)
    echo_bar = tl.where(echo < _LEAST_ECHO, 0.0, (low_bar + high_bar - pull) * stable * stable)
    norm_bar = echo_bar * _share(norm, half)
    slope = (norm_bar / norm)[:, None] + (echo_bar - norm_bar)[:, None] / (2 * sizes)
    store_pair(cancel_bar, at, slope * real, slope * imag, live[:, None] & (columns < span))


def _run(kernel: Any, gradients: list[Tensor], arguments: tuple[Any, ...], *outs: Tensor) -> None:
    (*tensors, own, parts), (blocks, span) = arguments, arguments[3].shape
    width = triton.next_power_of_2(span)
    tiles = tiling(width, outs[0].dtype, _PER_THREAD)
    launch(kernel, blocks, tiles, *gradients, *tensors, *outs, span, own, parts, WIDTH=width)


def forward(*arguments: Any) -> Tensor:
    out = definition.outputs(*arguments)
    _run(_forward, [], arguments, out)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    outs = [torch.empty_like(tensor) for tensor in arguments[:4]]
    _run(_backward, gradients, arguments, *outs)
    return outs
