"""The small network behind every learned value."""

import torch
from torch import Tensor, nn

from torchdfe import ops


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

    def layers(self, case: tuple[int, ...], dtype: torch.dtype) -> list[Tensor]:
        """Return one case's weights and biases. Past the last case, that one repeats."""
        case = tuple(min(i, n - 1) for i, n in zip(case, self.hidden_bias.shape, strict=False))
        layers = (
            self.hidden_weight,
            self.hidden_bias[case],
            self.output_weight,
            self.output_bias[case],
        )
        return [layer if layer.dtype == dtype else layer.to(dtype) for layer in layers]

    def forward(self, statistics: list[Tensor], case: tuple[int, ...]) -> Tensor:
        """Return [outputs, B], in the precision of the statistics."""
        return ops.perceptron(torch.stack(statistics), *self.layers(case, statistics[0].dtype))
