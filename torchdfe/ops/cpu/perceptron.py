"""Kernels for `definitions.perceptron`."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, minimum, splat, where
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, scalars, store, tile
from torchdfe.ops.definitions.perceptron import (
    BIAS_SCALE,
    CEILING,
    FLOOR,
    INPUT_SCALE,
    INPUT_SHIFT,
    WEIGHT_SCALE,
    outputs,
)


@inline
def as_input(statistic: Any) -> Any:
    return INPUT_SCALE * log_ratio(minimum(statistic, CEILING) + FLOOR, 1.0) + INPUT_SHIFT


@inline
def sigmoid(value: Any) -> Any:
    return 1.0 / (1.0 + exp(clip(0.0 - value, 80.0)))


@inline
def tanh(value: Any) -> Any:
    return 2.0 * sigmoid(2.0 * value) - 1.0


@inline
def _hidden_unit(inputs: Any, weight: Any, bias: Any, h: int) -> Any:
    total = splat(inputs[0], bias)
    for i in range(weight.shape[1]):
        total += inputs[i] * weight[h, i]
    return tanh(total)


@inline
def network(out: Any, inputs: Any, layers: Any, case: int) -> None:
    """The biases may hold several cases, one after the other."""
    hidden_weight, hidden_bias, output_weight, output_bias = layers
    results, units = output_weight.shape
    for o in range(results):
        out[o] = BIAS_SCALE * scalars(output_bias)[case * results + o]
    for h in range(units):
        bias = scalars(hidden_bias)[case * units + h]
        unit = WEIGHT_SCALE * _hidden_unit(inputs, hidden_weight, bias, h)
        for o in range(results):
            out[o] += unit * output_weight[o, h]


@kernel
def _forward(queue: Any, statistics: Any, layers: Any, out: Any) -> None:
    one, inputs, results = tile(out, 1), tile(out, len(statistics)), tile(out, len(out))
    for first in claims(queue):
        for i in range(len(statistics)):
            load(one, statistics[i], first, 1)
            inputs[i] = as_input(one[0])
        network(results, inputs, layers, 0)
        for o in range(len(out)):
            one[0] = results[o]
            store(one, out[o], first, 1)


@kernel
def _backward(queue: Any, out_bar: Any, statistics: Any, layers: Any, outs: Any) -> None:
    """Fill `outs`: the statistics' gradient, and the weights' for each lane. One thread runs it."""
    (hidden_weight, hidden_bias, output_weight, _), count = layers, statistics.shape[1]
    (units, width), results = hidden_weight.shape, len(out_bar)
    one, pulls, sums = tile(out_bar, 1), tile(out_bar, results), tile(out_bar, outs[1].shape[1])
    raw, inputs, inputs_bar = tile(out_bar, width), tile(out_bar, width), tile(out_bar, width)
    biases, weights, last = units * width, units * (width + 1), units * (width + 1 + results)
    clear(sums, outs[1].shape[1])
    for first in range(0, count, WIDTH):
        for i in range(width):
            load(one, statistics[i], first, 1)
            raw[i], inputs[i], inputs_bar[i] = one[0], as_input(one[0]), 0.0
        for o in range(results):
            for lane in range(WIDTH):
                scalars(one)[lane] = out_bar[o, first + lane] if first + lane < count else 0.0
            pulls[o] = WEIGHT_SCALE * one[0]
            sums[last + o] += BIAS_SCALE * one[0]
        for h in range(units):
            unit, total_bar = (
                _hidden_unit(inputs, hidden_weight, hidden_bias[h], h),
                splat(one[0], 0.0),
            )
            for o in range(results):
                sums[weights + o * units + h] += pulls[o] * unit
                total_bar += pulls[o] * output_weight[o, h]
            total_bar *= 1.0 - unit * unit
            sums[biases + h] += total_bar
            for i in range(width):
                sums[h * width + i] += total_bar * inputs[i]
                inputs_bar[i] += total_bar * hidden_weight[h, i]
        for i in range(width):
            one[0] = where(raw[i] > CEILING, 0.0, INPUT_SCALE * inputs_bar[i] / (raw[i] + FLOOR))
            store(one, outs[0][i], first, 1)
    store(sums, outs[1], 0, outs[1].shape[1])


def forward(statistics: Tensor, *layers: Tensor) -> Tensor:
    out = outputs(statistics, *layers)
    launch(_forward, out.shape[1], statistics, layers, out)
    return out


def backward(gradients: list[Tensor], _: Any, statistics: Tensor, *layers: Tensor) -> list[Tensor]:
    sizes = [layer.numel() for layer in layers]
    outs = torch.empty_like(statistics), statistics.new_empty(WIDTH, sum(sizes))
    launch(_backward, 1, *gradients, statistics, layers, outs)
    sums = outs[1].numpy().sum(0)
    parts = (sums[end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True))
    # Copies, because an operator's outputs must not share memory.
    return [
        outs[0],
        *(torch.from_numpy(x.reshape(y.shape).copy()) for x, y in zip(parts, layers, strict=True)),
    ]
