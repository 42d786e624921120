"""Kernels for `definitions.mean_square`. Plain loops along a block, which LLVM vectorises."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.mean_square import outputs


@partial(kernel, fastmath={"reassoc", "contract"})  # a vector sum adds in another order
def _forward(queue: Any, values: Any, centres: Any, limit: float, out: Any) -> None:
    bound = values.dtype.type(limit)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(values))):
            total = values.dtype.type(0)
            for i in range(values.shape[1]):
                gap = values[b, i] - centres[b, i] if centres.shape[1] else values[b, i]
                gap = min(max(gap, -bound), bound)
                total += gap * gap
            out[b] = total / values.shape[1]


@kernel
def _backward(
    queue: Any, gradient: Any, values: Any, centres: Any, limit: float, outs: Any
) -> None:
    bound, (values_bar, centres_bar) = values.dtype.type(limit), outs
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(values))):
            slope = values.dtype.type(2 * gradient[b] / values.shape[1])
            for i in range(values.shape[1]):
                gap = values[b, i] - centres[b, i] if centres.shape[1] else values[b, i]
                values_bar[b, i] = slope * gap if abs(gap) <= bound else 0
            for i in range(centres.shape[1]):
                centres_bar[b, i] = -values_bar[b, i]


def forward(values: Tensor, centres: Tensor, limit: float) -> Tensor:
    out = outputs(values)
    launch(_forward, len(out), values, centres, limit, out)
    return out


def backward(
    gradients: list[Tensor], _: Any, values: Tensor, centres: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    outs = torch.empty_like(values), torch.empty_like(centres)
    launch(_backward, len(values), *gradients, values, centres, limit, outs)
    return outs
