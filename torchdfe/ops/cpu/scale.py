"""Kernels for `definitions.scale`. A plain loop along a block, which LLVM vectorises."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.scale import scale as forward

__all__ = ["backward", "forward"]


@partial(kernel, fastmath={"reassoc", "contract"})  # a vector sum adds in another order
def _backward(queue: Any, gradient: Any, values: Any, factor: Any, outs: Any) -> None:
    values_bar, factor_bar = outs
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(values))):
            own, total = factor[b], values.dtype.type(0)
            for i in range(values.shape[1]):
                values_bar[b, i] = own * gradient[b, i]
                total += values[b, i] * gradient[b, i]
            factor_bar[b] = total


def backward(gradients: list[Tensor], _: Any, values: Tensor, factor: Tensor) -> tuple[Tensor, ...]:
    outs = torch.empty_like(values), torch.empty_like(factor)
    launch(_backward, len(values), *gradients, values, factor, outs)
    return outs
