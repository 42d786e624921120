"""The forward kernel for `definitions.departures`."""

import math
from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.elementary import exp
from torchdfe.ops.cpu.perceptron import as_input, network, sigmoid, tanh
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, store, tile
from torchdfe.ops.definitions.squash import ECHO, ECHO_WIDTH, MAX_LOG_FACTOR, SHARE


@kernel
def _forward(queue: Any, statistics: Any, layers: Any, choices: Any, out: Any) -> None:
    one, inputs, results = tile(out, 1), tile(out, len(statistics)), tile(out, len(out))
    case, kinds, values = choices
    for first in claims(queue):
        for i in range(len(statistics)):
            load(one, statistics[i], first, 1)
            inputs[i] = as_input(one[0])
        network(results, inputs, layers, case)
        for o in range(len(out)):
            if kinds[o] == SHARE:
                one[0] = sigmoid(results[o] + math.log(values[o] / (1 - values[o])))
            elif kinds[o] == ECHO:
                one[0] = values[o] * tanh(results[o] / ECHO_WIDTH)
            else:
                one[0] = values[o] * exp(MAX_LOG_FACTOR * tanh(results[o] / MAX_LOG_FACTOR))
            store(one, out[o], first, 1)


def forward(statistics: list[Tensor], *arguments: Any) -> Tensor:
    (case, kinds, values), count = arguments[4:], statistics[0].shape[0]
    out = statistics[0].new_empty(len(kinds), count)
    choices = case, tuple(kinds), tuple(values)
    launch(_forward, count, tuple(statistics), arguments[:4], choices, out)
    return out
