"""The kernel for `definitions.prediction`: all the fixed-point steps of a block in one go."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import at_least, at_most, minimum, sigmoid, tanh
from torchdfe.ops.cuda.perceptron import by_unit, excitation, output
from torchdfe.ops.cuda.schur import factor, tiles_for
from torchdfe.ops.definitions import prediction as definition
from torchdfe.ops.definitions.filters import in_samples

_LOG_LOW, _LOG_HIGH = tl.constexpr(definition.LOG_LOW), tl.constexpr(definition.LOG_HIGH)
_MAX_SHARE, _MARGIN = tl.constexpr(definition.MAX_SHARE), tl.constexpr(definition.MARGIN)
_TINY, _WEAK_PRIORS = tl.constexpr(definition.TINY), tl.constexpr(definition.WEAK_PRIORS)
_HEADROOM, _LEAST = tl.constexpr(definition.HEADROOM), tl.constexpr(definition.LEAST_HEADROOM)


@triton.jit
def _cell(coordinate, COUNT: tl.constexpr):
    place = at_most(at_least(coordinate, 0.0), 1.0) * (COUNT - 1)
    # A NaN stays inside the table.
    index = tl.minimum(tl.where(place == place, place, 0.0).to(tl.int32), COUNT - 2)
    return index, place - index.to(place.dtype)


@triton.jit
def _between(at, share):
    return tl.load(at) + share * (tl.load(at + 1) - tl.load(at))


@triton.jit
def _look_up(table, ve, va, HEIGHT: tl.constexpr, WIDTH: tl.constexpr):
    i, down = _cell((tl.log(ve) - _LOG_LOW) / (_LOG_HIGH - _LOG_LOW), HEIGHT)
    j, across = _cell(tl.sqrt(va + _TINY), WIDTH)
    upper = _between(table + i * WIDTH + j, across)
    return upper + down * (_between(table + (i + 1) * WIDTH + j, across) - upper)


@triton.jit(do_not_specialize=["case"])
def _forward(
    count, taps, noise_var, prior_var, relative_noise, future_var,
    model, hidden_bias, output_weight, output_bias, case, out, length, before, size, stride, steps,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr,
    EP: tl.constexpr, HEIGHT: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """`model` is [HEIGHT, WIDTH]: the table, or the weights from the inputs to the hidden units."""
    rows, live = own_rows(count, ROWS)
    twice: tl.constexpr = 1 if COMPLEX else 2
    shape, noise = (length, before, size, stride), tl.load(noise_var + rows)
    va, future = tl.load(prior_var + rows), tl.load(future_var + rows)
    ratio = tl.load(relative_noise + rows)
    vc = tl.where(va > _WEAK_PRIORS, at_most(tl.sqrt(ratio), 1.0), 0.0)
    if hidden_bias is not None:
        known = va, at_least(-va + _HEADROOM, _LEAST), ratio, future
        steady = by_unit(hidden_bias + case * HEIGHT, 1, HEIGHT)
        for i in tl.static_range(4):
            steady = steady + excitation(known[i], model, 1 + i, WIDTH, HEIGHT)
    for _ in range(steps):
        xi = factor(
            taps, rows, (noise, vc * twice, future * twice), shape, None, RING, COMPLEX, STRIDE
        )
        ve = (1 / xi).to(va.dtype)
        if hidden_bias is None:
            share = _look_up(model, ve, va, HEIGHT, WIDTH)
        else:
            hidden = tanh(steady + excitation(ve, model, 0, WIDTH, HEIGHT))
            logit = output(hidden, output_weight, output_bias + case, 0, HEIGHT)
            share = sigmoid(logit) * _MAX_SHARE
        ratio = at_most(share * va / (share * va + ve), 1 - _MARGIN)
        vc = ve * ratio
        if EP:
            vc /= at_least(1 - ratio * twice, _MARGIN)
            if not COMPLEX:
                vc = minimum(vc, va * _MAX_SHARE)
    tl.store(out + rows, vc, live)


def forward(*arguments: Any) -> Tensor:
    taps, model, (*window, steps, ep) = arguments[0], arguments[5], arguments[10:]
    out, (tiles, constants) = definition.outputs(*arguments), tiles_for(taps, window[2])
    launch(
        _forward, len(out), tiles, *arguments[:10], out, *in_samples(taps, *window), steps,
        EP=ep, HEIGHT=model.shape[0], WIDTH=model.shape[1], **constants,
    )  # fmt: skip
    return out
