"""Kernels for `definitions.ep_gain`."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.numbers import at_least, maximum, minimum
from torchdfe.ops.cuda.threads import (
    dot,
    item,
    load,
    load_number,
    own_block,
    scaled,
    store,
    store_number,
)
from torchdfe.ops.definitions import ep_gain as definition

_LEAST_ECHO, _TINY = tl.constexpr(1 / definition.MAX_FLOORED_GAIN), tl.constexpr(definition.TINY)


@triton.jit
def _share(first, second):
    """The derivative of the maximum with respect to its first argument."""
    return tl.where(first > second, 1.0, tl.where(first < second, 0.0, 0.5)).to(first.dtype)


@kernel
def _gain(
    count, predicted, floored, equalized_var, cancel, out,
    predicted_bar, floored_bar, variance_bar, cancel_bar, span, reach, parts, ROWS: tl.constexpr,
):  # fmt: skip
    """Given the four `_bar`s, this is the adjoint, and `out` holds the gradient."""
    own = own_block(count, ROWS)
    variance = load(equalized_var, own) / parts
    powers, half = tl.zeros_like(variance), tl.zeros_like(variance)
    for j in tl.range(reach, loop_unroll_factor=4):
        tap = load_number(cancel, item(own, j))
        powers, half = powers + (dot(tap, tap) + _TINY), half + tl.sqrt(dot(tap, tap) + _TINY) / 2
    norm = tl.sqrt(powers + _TINY)
    echo = maximum(norm, half)
    stable = 1 / at_least(echo, _LEAST_ECHO)
    low, high = load(predicted, own) / variance, load(floored, own) / variance
    if cancel_bar is None:
        store(out, own, maximum(low, minimum(high, stable)))
    else:
        pull = load(out, own)
        low_bar = pull * _share(low, minimum(high, stable))
        high_bar = (pull - low_bar) * _share(stable, high)
        store(predicted_bar, own, low_bar / variance)
        store(floored_bar, own, high_bar / variance)
        store(variance_bar, own, -(low_bar * low + high_bar * high) / variance / parts)
        echo_bar = tl.where(echo < _LEAST_ECHO, 0.0, (low_bar + high_bar - pull) * stable * stable)
        norm_bar = echo_bar * _share(norm, half)
        for j in range(span):
            tap = load_number(cancel, item(own, j, j < reach))
            slope = norm_bar / norm + (echo_bar - norm_bar) / (2 * tl.sqrt(dot(tap, tap) + _TINY))
            store_number(cancel_bar, item(own, j), scaled(tap, slope))


def _run(arguments: tuple[Any, ...], *outs: Tensor | None) -> None:
    (*tensors, own, parts), (blocks, span) = arguments, arguments[3].shape
    per_block(_gain, blocks, *tensors, *outs, span, own, parts)


def forward(*arguments: Any) -> Tensor:
    out = definition.outputs(*arguments)
    _run(arguments, out, *[None] * 4)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    outs = [layout.empty(tensor) for tensor in arguments[:4]]
    _run(arguments, *gradients, *outs)
    return outs
