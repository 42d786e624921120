"""The kernel for `definitions.prediction`: all the fixed-point steps of a block in one go."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.filters import design, precision_of
from torchdfe.ops.cuda.launch import kernel
from torchdfe.ops.cuda.numbers import LN2, at_least, at_most, log2, minimum, sigmoid
from torchdfe.ops.cuda.perceptron import network
from torchdfe.ops.cuda.threads import load, own_block
from torchdfe.ops.definitions import prediction as definition

_LOG_LOW, _LOG_HIGH = tl.constexpr(definition.LOG_LOW), tl.constexpr(definition.LOG_HIGH)
_MAX_SHARE, _MARGIN = tl.constexpr(definition.MAX_SHARE), tl.constexpr(definition.MARGIN)
_TINY, _WEAK_PRIORS = tl.constexpr(definition.TINY), tl.constexpr(definition.WEAK_PRIORS)
_HEADROOM, _LEAST = tl.constexpr(definition.HEADROOM), tl.constexpr(definition.LEAST_HEADROOM)


@triton.jit
def _cell(coordinate, count):
    place = at_most(at_least(coordinate, 0.0), 1.0) * (count - 1)
    # A NaN stays inside the table.
    index = tl.minimum(tl.where(place == place, place, 0.0).to(tl.int32), count - 2)
    return index, place - index.to(place.dtype)


@triton.jit
def _between(at, share):
    return tl.load(at) + share * (tl.load(at + 1) - tl.load(at))


@triton.jit
def _look_up(table, ve, va, height, width):
    i, down = _cell((log2(ve) * LN2 - _LOG_LOW) / (_LOG_HIGH - _LOG_LOW), height)
    j, across = _cell(tl.sqrt(va + _TINY), width)
    upper = _between(table + i * width + j, across)
    return upper + down * (_between(table + (i + 1) * width + j, across) - upper)


@kernel
def _forward(
    count, taps, noise_var, prior_var, relative_noise, future_var,
    model, hidden_bias, output_weight, output_bias, case, out, height, width, steps,
    EP: tl.constexpr,
    SHAPE: tl.constexpr, PARTS: tl.constexpr, RING: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """`model` is [height, width]: the table, or the weights from the inputs to the hidden units."""
    TWICE: tl.constexpr = 2 // PARTS
    own = own_block(count, ROWS)
    noise, va, relative, future = [
        load(x, own) for x in (noise_var, prior_var, relative_noise, future_var)
    ]
    vc = tl.where(va > _WEAK_PRIORS, at_most(tl.sqrt(relative), 1.0), 0.0)
    for _ in range(steps):
        variances = noise, vc * TWICE, future * TWICE
        ve = 1 / precision_of(taps, own, variances, SHAPE, PARTS, RING).to(va.dtype)
        if hidden_bias is None:
            share = _look_up(model, ve, va, height, width)
        else:
            statistics = [ve, va, at_least(-va + _HEADROOM, _LEAST), relative, future]
            layers = model, hidden_bias + case * height, output_weight, output_bias + case
            share = sigmoid(network(statistics, layers, height, 1)[0]) * _MAX_SHARE
        ratio = at_most(share * va / (share * va + ve), 1 - _MARGIN)
        vc = ve * ratio
        if EP:
            vc /= at_least(1 - ratio * TWICE, _MARGIN)
            if PARTS == 1:
                vc = minimum(vc, va * _MAX_SHARE)
    tl.store(out + own[0], vc, own[2])


def forward(*arguments: Any) -> Tensor:
    taps, model, (case, *window, steps, ep) = arguments[0], arguments[5], arguments[9:]
    out, tensors = (
        definition.outputs(*arguments),
        [x if x is None else x.flatten() for x in arguments[1:9]],
    )
    design(_forward, taps, window, *tensors, case, out, *model.shape, steps, EP=ep)
    return out
