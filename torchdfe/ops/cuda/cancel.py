"""`definitions.cancel`, by the kernel of `correlate`."""

from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.cuda import correlate
from torchdfe.ops.definitions.correlate import gradients_by


def forward(*arguments: Any) -> Tensor:
    samples, weights, means, taps, before, own, first = arguments
    return correlate.forward(samples, weights, before, means.shape[1], means, taps, own, first)


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    samples, weights, means, taps, before, own, first = arguments
    used = taps[:, first:]
    means_bar, used_bar = gradients_by(correlate.forward, -gradients[0], means, used, own - first)
    filtered = gradients_by(correlate.forward, gradients[0], samples, weights, before)
    return [*filtered, means_bar, pad(used_bar, (first, 0))]
