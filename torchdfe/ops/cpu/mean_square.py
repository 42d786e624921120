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
def _forward(queue: Any, values: Any, limit: float, out: Any) -> None:
    bound = values.dtype.type(limit)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(values))):
            total = values.dtype.type(0)
            for i in range(values.shape[1]):
                value = min(max(values[b, i], -bound), bound)
                total += value * value
            out[b] = total / values.shape[1]


@kernel
def _backward(queue: Any, gradient: Any, values: Any, limit: float, out: Any) -> None:
    bound, zero = values.dtype.type(limit), values.dtype.type(0)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(values))):
            slope = values.dtype.type(2 * gradient[b] / values.shape[1])
            for i in range(values.shape[1]):
                out[b, i] = slope * values[b, i] if abs(values[b, i]) <= bound else zero


def forward(values: Tensor, limit: float) -> Tensor:
    out = outputs(values)
    launch(_forward, len(out), values, limit, out)
    return out


def backward(gradients: list[Tensor], _: Any, values: Tensor, limit: float) -> list[Tensor]:
    out = torch.empty_like(values)
    launch(_backward, len(values), *gradients, values, limit, out)
    return [out]
