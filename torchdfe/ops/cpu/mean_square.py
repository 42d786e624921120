"""The kernel for `definitions.mean_square`. A plain loop along a block, which LLVM vectorises."""

from functools import partial
from typing import Any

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
                gap = values[b, i] if centres is None else values[b, i] - centres[b, i]
                gap = min(max(gap, -bound), bound)
                total += gap * gap
            out[b] = total / values.shape[1]


def forward(values: Tensor, centres: Tensor | None, limit: float) -> Tensor:
    out = outputs(values)
    launch(_forward, len(out), values, centres, limit, out)
    return out
