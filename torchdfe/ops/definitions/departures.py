"""A calibration's network, from the statistics to the settings that it gives."""

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.ops.definitions.perceptron import of_case
from torchdfe.ops.definitions.squash import ECHO, ECHO_WIDTH, SHARE


def departures(
    statistics: list[Tensor],
    hidden_weight: Tensor,
    hidden_bias: Tensor,
    output_weight: Tensor,
    output_bias: Tensor,
    case: int,
    kinds: list[int],
    values: list[float],
) -> Tensor:
    """Return the perceptron's outputs `as_settings`, [outputs, B]. Each statistic is [B]."""
    layers = of_case(hidden_weight, hidden_bias, output_weight, output_bias, case)
    return torch.stack(as_settings(ops.perceptron(torch.stack(statistics), *layers), kinds, values))


def as_settings(output: Tensor, kinds: list[int], values: list[float]) -> list[Tensor]:
    """Make each row a FACTOR or a SHARE that starts at its value, or an ECHO within ± that."""
    settings = []
    for row, kind, value in zip(output, kinds, values, strict=True):
        if kind == SHARE:
            settings.append(ops.squash(row, value))
        else:
            bent = (row / ECHO_WIDTH).tanh() if kind == ECHO else ops.squash(row, None)
            settings.append(bent if value == 1 else value * bent)
    return settings


def outputs(
    statistics: list[Tensor], _: Tensor, __: Tensor, weight: Tensor, *___: object
) -> Tensor:
    return weight.new_empty(weight.shape[0], statistics[0].shape[0])
