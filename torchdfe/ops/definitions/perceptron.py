"""A network with one hidden layer, on the logs of positive statistics."""

import torch
from torch import Tensor

FLOOR, CEILING = 1e-4, 1e3
# Variances from 1e-3 to 1 give inputs near ±1.
INPUT_SCALE, INPUT_SHIFT = 0.4, 1.0
# Under one learning rate, these let a bias move an output faster than the weights do.
WEIGHT_SCALE, BIAS_SCALE = 0.5, 2.0


def perceptron(
    statistics: Tensor,
    hidden_weight: Tensor,
    hidden_bias: Tensor,
    output_weight: Tensor,
    output_bias: Tensor,
) -> Tensor:
    """Map statistics [inputs, B] to [outputs, B]."""
    inputs = INPUT_SCALE * (statistics.clamp(max=CEILING) + FLOOR).log() + INPUT_SHIFT
    hidden = torch.addmm(hidden_bias[:, None], hidden_weight, inputs).tanh()
    return torch.addmm(
        output_bias[:, None], output_weight, hidden, beta=BIAS_SCALE, alpha=WEIGHT_SCALE
    )


def of_case(
    hidden_weight: Tensor,
    hidden_bias: Tensor,
    output_weight: Tensor,
    output_bias: Tensor,
    case: int,
) -> list[Tensor]:
    """Return the layers of one case. The biases are [*cases, n], and `case` counts through all."""
    hidden_bias, output_bias = (
        x.reshape(-1, x.shape[-1])[case] for x in (hidden_bias, output_bias)
    )
    return [hidden_weight, hidden_bias, output_weight, output_bias]


def outputs(
    statistics: Tensor, _weight: Tensor, _bias: Tensor, weight: Tensor, *_: Tensor
) -> Tensor:
    return statistics.new_empty(weight.shape[0], statistics.shape[1])
