"""The canceller's convolutional network."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torchdfe.checks import without_autocast

# On a CPU, this many positions of every layer stay in the cache, which is several times quicker.
_CACHED = 8192


class Network(nn.Module):
    """Maps features [B, n, inputs] to [B, n, outputs], in their precision. It starts at 0.

    Wide kernels at both ends and narrow ones between them mirror the links that it models: a
    filter, a nonlinearity without memory, and another filter.
    """

    def __init__(self, inputs: int, outputs: int, width: int, kernels: Sequence[int]) -> None:
        super().__init__()
        sizes = pairwise([inputs, *[width] * (len(kernels) - 1), outputs])
        shapes = [(after, before, n) for (before, after), n in zip(sizes, kernels, strict=True)]
        self.weights = nn.ParameterList(torch.zeros(shape) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(shape[0]) for shape in shapes)
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():
            for weight in list(self.weights)[:-1]:
                drawn = torch.randn(weight.shape, generator=generator, device="cpu")
                weight.copy_(drawn / weight[0].numel() ** 0.5)

    def forward(self, features: Tensor) -> Tensor:
        if features.device.type != "cpu" or torch.compiler.is_compiling():
            return self._run(features)
        rows = max(_CACHED // features.shape[1], 1)
        return torch.cat([self._run(some) for some in features.split(rows)])

    def _run(self, features: Tensor) -> Tensor:
        # As images of one row with the channels last, for which convolutions are quickest.
        hidden = silu(self._layer(0, features[:, None].permute(0, 3, 1, 2)))
        for index in range(1, len(self.weights) - 1):
            hidden = hidden + silu(self._layer(index, hidden))
        return self._layer(-1, hidden)[:, :, 0].mT

    def _layer(self, index: int, values: Tensor) -> Tensor:
        weight, bias = self.weights[index].to(values.dtype), self.biases[index].to(values.dtype)
        with without_autocast(values.device):
            return conv2d(values, weight[:, :, None], bias, padding=(0, weight.shape[2] // 2))
