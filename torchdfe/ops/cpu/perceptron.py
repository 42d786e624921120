"""The kernel for `definitions.perceptron`, and its backward pass as a few small products."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import minimum, splat
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, store, tile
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
def network(out: Any, inputs: Any, layers: Any) -> None:
    hidden_weight, hidden_bias, output_weight, output_bias = layers
    for o in range(len(output_bias)):
        out[o] = BIAS_SCALE * output_bias[o]
    for h in range(len(hidden_bias)):
        total = splat(inputs[0], hidden_bias[h])
        for i in range(hidden_weight.shape[1]):
            total += inputs[i] * hidden_weight[h, i]
        unit = WEIGHT_SCALE * (2.0 * sigmoid(2.0 * total) - 1.0)
        for o in range(len(output_bias)):
            out[o] += unit * output_weight[o, h]


@kernel
def _forward(queue: Any, statistics: Any, layers: Any, out: Any) -> None:
    one, inputs, results = tile(out, 1), tile(out, len(statistics)), tile(out, len(out))
    for first in claims(queue):
        for i in range(len(statistics)):
            load(one, statistics[i], first, 1)
            inputs[i] = as_input(one[0])
        network(results, inputs, layers)
        for o in range(len(out)):
            one[0] = results[o]
            store(one, out[o], first, 1)


def forward(statistics: Tensor, *layers: Tensor) -> Tensor:
    out = outputs(statistics, *layers)
    launch(_forward, out.shape[1], statistics, layers, out)
    return out


def backward(gradients: list[Tensor], _: Any, statistics: Tensor, *layers: Tensor) -> list[Tensor]:
    (out_bar,), (hidden_weight, hidden_bias, output_weight, _) = gradients, layers
    raised = statistics.clamp(max=CEILING) + FLOOR
    inputs = INPUT_SCALE * raised.log() + INPUT_SHIFT
    hidden = hidden_bias[:, None].addmm(hidden_weight, inputs).tanh()
    hidden_bar = (WEIGHT_SCALE * output_weight.T) @ out_bar * (1 - hidden.square())
    inputs_bar = (INPUT_SCALE * hidden_weight.T) @ hidden_bar
    return [
        inputs_bar / raised * (statistics <= CEILING),
        hidden_bar @ inputs.T,
        hidden_bar.sum(1),
        WEIGHT_SCALE * (out_bar @ hidden.T),
        BIAS_SCALE * out_bar.sum(1),
    ]
