"""The small network behind every learned value."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.ops.definitions.perceptron import of_case


class Perceptron(nn.Module):
    """Maps a few positive statistics [B] to `outputs` values [B], through one hidden layer.

    Each of the `cases` (a turbo iteration, a self-iteration and so on) has biases of its own.
    The outputs start at 0. They are bounded, because the hidden units are.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, cases: tuple[int, ...]) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(inputs * outputs)
        weight = torch.randn(hidden, inputs, generator=generator, dtype=torch.float32)
        self.hidden_weight = nn.Parameter(weight * (0.6 / inputs**0.5))
        self.hidden_bias = nn.Parameter(torch.zeros(*cases, hidden))
        self.output_weight = nn.Parameter(torch.zeros(outputs, hidden))
        self.output_bias = nn.Parameter(torch.zeros(*cases, outputs))

    def operands(self, case: tuple[int, ...], dtype: torch.dtype) -> list[Any]:
        """Return all weights and biases, and the case's number. Past the last, that one repeats."""
        layers = [self.hidden_weight, self.hidden_bias, self.output_weight, self.output_bias]
        number = 0
        for index, count in zip(case, layers[1].shape, strict=False):
            number = number * count + min(index, count - 1)
        return [*[layer if layer.dtype == dtype else layer.to(dtype) for layer in layers], number]

    def layers(self, case: tuple[int, ...], dtype: torch.dtype) -> list[Tensor]:
        """Return one case's weights and biases."""
        return of_case(*self.operands(case, dtype))

    def forward(self, statistics: list[Tensor], case: tuple[int, ...]) -> Tensor:
        """Return [outputs, B], in the precision of the statistics, which broadcast."""
        inputs = torch.stack(torch.broadcast_tensors(*statistics))
        outputs = ops.perceptron(inputs.flatten(1), *self.layers(case, inputs.dtype))
        return outputs.unflatten(1, inputs.shape[1:])
