"""The small network behind every learned value."""

import torch
from torch import Tensor, nn

_FLOOR = 1e-4
_CEILING = 1e3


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

    def forward(self, statistics: list[Tensor], case: tuple[int, ...]) -> Tensor:
        """Return [outputs, B], in the precision of the statistics."""
        # Past the cases that were trained, the last one repeats.
        case = tuple(min(i, n - 1) for i, n in zip(case, self.hidden_bias.shape, strict=False))
        features = torch.stack(statistics).clamp(max=_CEILING).add(_FLOOR).log()
        dtype = self.hidden_weight.dtype
        # Scaled so that variances from 1e-3 to 1 give inputs near ±1.
        inputs = features.to(dtype).mul(0.4).add(1.0)
        hidden = torch.addmm(self.hidden_bias[case][:, None], self.hidden_weight, inputs).tanh()
        outputs = torch.addmm(
            self.output_bias[case][:, None], self.output_weight, hidden, beta=2.0, alpha=0.5
        )
        return outputs.to(features.dtype)
