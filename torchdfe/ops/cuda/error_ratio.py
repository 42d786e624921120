"""Kernels for `definitions.error_ratio`."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.numbers import at_most, clip
from torchdfe.ops.cuda.threads import (
    dot,
    indices,
    load,
    load_number,
    own_block,
    scaled,
    store,
    store_number,
    subtract,
    total,
    within,
)
from torchdfe.ops.definitions.error_ratio import MAX_DISTANCE, MAX_ERROR_RATIO, outputs

_FAR, _MOST = tl.constexpr(MAX_DISTANCE), tl.constexpr(MAX_ERROR_RATIO)
_RUN = tl.constexpr(8)  # the symbols whose loads are issued together


@triton.jit
def _gaps(symbols, feedback, own, first, size):
    places = [within(own, first + u, size) for u in indices(_RUN)]
    return places, [subtract(load_number(symbols, x), load_number(feedback, x)) for x in places]


@kernel
def _ratio(
    count, symbols, feedback, posterior_var, equalized_var, feedback_var, means, out,
    symbols_bar, feedback_bar, posterior_bar, equalized_bar, feedback_var_bar, size, parts,
    ROWS: tl.constexpr,
):  # fmt: skip
    """Given the five `_bar`s, this is the adjoint, and `means` and `out` hold the gradients."""
    own = own_block(count, ROWS)
    promised, vc = load(equalized_var, own) / parts, load(feedback_var, own)
    spread, power = tl.zeros_like(vc), tl.zeros_like(vc)
    for first in range(0, size, _RUN):
        places, gaps = _gaps(symbols, feedback, own, first, size)
        clipped = [[clip(x, _FAR) for x in gap] for gap in gaps]
        spread += total([load(posterior_var, place) for place in places])
        power += total([dot(gap, gap) for gap in clipped])
    mean, reach = spread / size, 1 + vc / promised
    distance = power / size / (reach * reach)
    ratio = (distance + mean) / promised
    if symbols_bar is None:
        ratio = at_most(ratio, _MOST)
        store(means, own, mean)
        store(out, own, (ratio * ratio) * (ratio * ratio))
    else:
        pull = tl.where(ratio > _MOST, 0.0, 4 * ratio * ratio * ratio) * load(out, own) / promised
        vc_bar = -2 * pull * distance / (reach * promised)
        store(feedback_var_bar, own, vc_bar)
        store(equalized_bar, own, (-pull * ratio - vc_bar * vc / promised) / parts)
        each, slope = (load(means, own) + pull) / size, 2 * pull / (reach * reach) / size
        for first in range(0, size, _RUN):
            places, gaps = _gaps(symbols, feedback, own, first, size)
            for u in tl.static_range(_RUN):
                bar = [tl.where(tl.abs(x) <= _FAR, slope * x, 0.0) for x in gaps[u]]
                store_number(symbols_bar, places[u], bar)
                store_number(feedback_bar, places[u], scaled(bar, -1))
                store(posterior_bar, places[u], each)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    (*tensors, parts), (blocks, size), outs = arguments, arguments[0].shape, outputs(*arguments)
    per_block(_ratio, blocks, *tensors, *outs, *[None] * 5, size, parts)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    (*tensors, parts), (blocks, size) = arguments, arguments[0].shape
    outs = [layout.empty(tensor) for tensor in tensors]
    per_block(_ratio, blocks, *tensors, *gradients, *outs, size, parts)
    return outs
