"""Kernels for `definitions.perceptron`. `layers` holds both weights and biases, flattened."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.numbers import LN2, at_most, log2, tanh
from torchdfe.ops.cuda.threads import (
    add_scaled,
    dot,
    indices,
    item,
    load_run,
    own_block,
    scaled,
    store,
    store_run,
    zeros,
)
from torchdfe.ops.definitions import perceptron as definition

_FLOOR, _CEILING = tl.constexpr(definition.FLOOR), tl.constexpr(definition.CEILING)
_SCALE, _SHIFT = tl.constexpr(definition.INPUT_SCALE), tl.constexpr(definition.INPUT_SHIFT)
_WEIGHT_SCALE = tl.constexpr(definition.WEIGHT_SCALE)
_BIAS_SCALE = tl.constexpr(definition.BIAS_SCALE)


@triton.jit
def _as_inputs(statistics):
    return [log2(at_most(x, _CEILING) + _FLOOR) * (LN2 * _SCALE) + _SHIFT for x in statistics]


@triton.jit
def _unit(inputs, layers, unit, units, OUTPUTS: tl.constexpr):
    """Return a hidden unit's value, and the weights into it and out of it."""
    into = [tl.load(layers[0] + unit * len(inputs) + i) for i in indices(len(inputs))]
    out = [tl.load(layers[2] + o * units + unit) * _WEIGHT_SCALE for o in indices(OUTPUTS)]
    return tanh(dot(inputs, into) + tl.load(layers[1] + unit)), into, out


@triton.jit
def network(statistics, layers, units, OUTPUTS: tl.constexpr):
    inputs, zero = _as_inputs(statistics), tl.zeros_like(statistics[0])
    found = [zero + tl.load(layers[3] + o) * _BIAS_SCALE for o in indices(OUTPUTS)]
    for unit in tl.range(units, loop_unroll_factor=4):
        hidden, _, weights = _unit(inputs, layers, unit, units, OUTPUTS)
        found = add_scaled(found, weights, hidden)
    return found


@kernel
def _forward(
    count, statistics, hidden_weight, hidden_bias, output_weight, output_bias, out, units,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own, layers = own_block(count, ROWS), (hidden_weight, hidden_bias, output_weight, output_bias)
    store_run(out, own, network(load_run(statistics, own, INPUTS), layers, units, OUTPUTS))


@kernel
def _backward(
    count, statistics, hidden_weight, hidden_bias, output_weight, output_bias,
    out_bar, statistics_bar, units_bar, units,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """`units_bar` gets each block's gradients of each unit's weights in, bias, and weights out."""
    own, layers = own_block(count, ROWS), (hidden_weight, hidden_bias, output_weight, output_bias)
    raw, pulls = load_run(statistics, own, INPUTS), load_run(out_bar, own, OUTPUTS)
    inputs, inputs_bar = _as_inputs(raw), zeros(raw[0], INPUTS)
    for unit in range(units):
        hidden, into, out = _unit(inputs, layers, unit, units, OUTPUTS)
        bar = dot(pulls, out) * (1 - hidden * hidden)
        bars = scaled(inputs, bar) + [bar] + scaled(pulls, hidden * _WEIGHT_SCALE)
        store_run(units_bar, item(own, unit * len(bars)), bars)
        inputs_bar = add_scaled(inputs_bar, into, bar)
    for i in tl.static_range(INPUTS):
        slope = inputs_bar[i] * _SCALE / (raw[i] + _FLOOR)
        store(statistics_bar, item(own, i), tl.where(raw[i] > _CEILING, 0.0, slope))


def _run(kernel: Any, statistics: Tensor, layers: tuple[Tensor, ...], *tensors: Tensor) -> None:
    (inputs, blocks), (results, units) = statistics.shape, layers[2].shape
    flat = [x.flatten() for x in (statistics, *layers)]
    per_block(kernel, blocks, *flat, *tensors, units, INPUTS=inputs, OUTPUTS=results)


def forward(statistics: Tensor, *layers: Tensor) -> Tensor:
    out = definition.outputs(statistics, *layers)
    _run(_forward, statistics, layers, out.T)
    return out


def backward(gradients: list[Tensor], _: Any, statistics: Tensor, *layers: Tensor) -> list[Tensor]:
    (inputs, blocks), (results, units) = statistics.shape, layers[2].shape
    out, parts = (
        statistics.new_empty(inputs, blocks),
        layout.empty(statistics, blocks, units, inputs + 1 + results),
    )
    _run(_backward, statistics, layers, gradients[0].T, out.T, parts)
    into, bias, onward = parts.sum(0).split([inputs, 1, results], 1)
    layers_bar = [x.clone() for x in (into, bias[:, 0], onward.T)]
    return [out, *layers_bar, gradients[0].sum(1) * definition.BIAS_SCALE]
