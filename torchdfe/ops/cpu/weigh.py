"""The kernel for `definitions.weigh`. A plain loop along a block, which LLVM vectorises."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.weigh import outputs


@kernel
def _forward(queue: Any, inputs: Any, limit: float, scaled: Any, echoed: Any) -> None:
    llr, heard, scale, echo = inputs
    bound = llr.dtype.type(limit)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(llr))):
            factor, share = scale[b], echo[b]
            for i in range(llr.shape[1]):
                value = factor * min(max(llr[b, i], -bound), bound)
                value = min(max(value, -bound), bound)
                scaled[b, i] = value
                echoed[b, i] = value + share * min(max(heard[b, i], -bound), bound)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_forward, len(outs[0]), arguments[:4], arguments[4], *outs)
    return outs
