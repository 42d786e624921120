"""Kernels for `definitions.perceptron`. A tile is [ROWS, hidden units]."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import at_most, tanh
from torchdfe.ops.definitions import perceptron as definition

_FLOOR, _CEILING = tl.constexpr(definition.FLOOR), tl.constexpr(definition.CEILING)
_SCALE, _SHIFT = tl.constexpr(definition.INPUT_SCALE), tl.constexpr(definition.INPUT_SHIFT)
_WEIGHT_SCALE = tl.constexpr(definition.WEIGHT_SCALE)
_BIAS_SCALE = tl.constexpr(definition.BIAS_SCALE)
_PER_THREAD = 4


@triton.jit
def as_input(statistic):
    return tl.log(at_most(statistic, _CEILING) + _FLOOR) * _SCALE + _SHIFT


@triton.jit
def by_unit(pointer, stride, UNITS: tl.constexpr):
    """Load one value for each hidden unit, as a row that zeros fill up to a power of two."""
    units = tl.arange(0, triton.next_power_of_2(UNITS))[None, :]
    return tl.load(pointer + units * stride, units < UNITS, 0.0)


@triton.jit
def excitation(statistic, hidden_weight, i, INPUTS: tl.constexpr, UNITS: tl.constexpr):
    """Return what input i adds to each hidden unit."""
    return as_input(statistic)[:, None] * by_unit(hidden_weight + i, INPUTS, UNITS)


@triton.jit
def output(hidden, output_weight, output_bias, o, UNITS: tl.constexpr):
    total = tl.sum(hidden * by_unit(output_weight + o * UNITS, 1, UNITS), 1)
    return total * _WEIGHT_SCALE + tl.load(output_bias + o) * _BIAS_SCALE


@triton.jit
def _hidden(statistics, count, weight, bias, INPUTS: tl.constexpr, UNITS: tl.constexpr):
    total = by_unit(bias, 1, UNITS)
    for i in tl.static_range(INPUTS):
        total = total + excitation(tl.load(statistics + i * count), weight, i, INPUTS, UNITS)
    return tanh(total)


@triton.jit
def _forward(
    count, statistics, hidden_weight, hidden_bias, output_weight, output_bias, out,
    ROWS: tl.constexpr, INPUTS: tl.constexpr, UNITS: tl.constexpr, OUTPUTS: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    hidden = _hidden(statistics + rows, count, hidden_weight, hidden_bias, INPUTS, UNITS)
    for o in range(OUTPUTS):
        tl.store(out + o * count + rows, output(hidden, output_weight, output_bias, o, UNITS), live)


@triton.jit
def _backward(
    count, out_bar, statistics, hidden_weight, hidden_bias, output_weight, statistics_bar,
    hidden_weight_bar, hidden_bias_bar, output_weight_bar, output_bias_bar,
    ROWS: tl.constexpr, INPUTS: tl.constexpr, UNITS: tl.constexpr, OUTPUTS: tl.constexpr,
):  # fmt: skip
    """The layers' gradients are those of each block."""
    rows, live = own_rows(count, ROWS)
    hidden = _hidden(statistics + rows, count, hidden_weight, hidden_bias, INPUTS, UNITS)
    units, total_bar = tl.arange(0, hidden.shape[1])[None, :], tl.zeros_like(hidden)
    inside = live[:, None] & (units < UNITS)
    for o in range(OUTPUTS):
        pull = tl.load(out_bar + o * count + rows)
        tl.store(output_bias_bar + rows * OUTPUTS + o, pull * _BIAS_SCALE, live)
        at = (rows[:, None] * OUTPUTS + o) * UNITS + units
        tl.store(output_weight_bar + at, pull[:, None] * _WEIGHT_SCALE * hidden, inside)
        total_bar += pull[:, None] * _WEIGHT_SCALE * by_unit(output_weight + o * UNITS, 1, UNITS)
    total_bar *= 1 - hidden * hidden
    own = rows[:, None] * UNITS + units
    tl.store(hidden_bias_bar + own, total_bar, inside)
    for i in range(INPUTS):
        raw = tl.load(statistics + i * count + rows)
        tl.store(hidden_weight_bar + own * INPUTS + i, total_bar * as_input(raw)[:, None], inside)
        slope = tl.sum(total_bar * by_unit(hidden_weight + i, INPUTS, UNITS), 1) * _SCALE
        slope = tl.where(raw > _CEILING, 0.0, slope / (raw + _FLOOR))
        tl.store(statistics_bar + i * count + rows, slope, live)


def _run(kernel: Any, statistics: Tensor, layers: tuple[Tensor, ...], *tensors: Tensor) -> None:
    (inputs, blocks), (results, units) = statistics.shape, layers[2].shape
    tiles = tiling(triton.next_power_of_2(units), statistics.dtype, _PER_THREAD)
    launch(kernel, blocks, tiles, *tensors, INPUTS=inputs, UNITS=units, OUTPUTS=results)


def forward(statistics: Tensor, *layers: Tensor) -> Tensor:
    out = definition.outputs(statistics, *layers)
    _run(_forward, statistics, layers, statistics, *layers, out)
    return out


def backward(gradients: list[Tensor], _: Any, statistics: Tensor, *layers: Tensor) -> list[Tensor]:
    out = torch.empty_like(statistics)
    parts = [layer.new_empty(statistics.shape[1], *layer.shape) for layer in layers]
    _run(_backward, statistics, layers, *gradients, statistics, *layers[:3], out, *parts)
    return [out, *(part.sum(0) for part in parts)]
