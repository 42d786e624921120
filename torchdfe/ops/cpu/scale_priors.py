"""Kernels for `definitions.scale_priors`. Plain loops along a block, which LLVM vectorises."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.scale_priors import outputs


@kernel
def _forward(queue: Any, inputs: Any, limit: float, scaled: Any, echoed: Any) -> None:
    llr, last, scale, echo = inputs
    bound = llr.dtype.type(limit)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(llr))):
            factor, share = scale[b], echo[b]
            for i in range(llr.shape[1]):
                value = factor * min(max(llr[b, i], -bound), bound)
                value = min(max(value, -bound), bound)
                scaled[b, i] = value
                echoed[b, i] = value + share * min(max(last[b, i], -bound), bound)


@partial(kernel, fastmath={"reassoc", "contract"})  # a vector sum adds in another order
def _backward(queue: Any, gradients: Any, inputs: Any, limit: float, outs: Any) -> None:
    (llr, last, scale, echo), (scaled_bar, echoed_bar) = inputs, gradients
    llr_bar, last_bar, scale_bar, echo_bar = outs
    bound, zero = llr.dtype.type(limit), llr.dtype.type(0)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(llr))):
            factor, total = scale[b], zero
            for i in range(llr.shape[1]):
                value, pull = (
                    min(max(llr[b, i], -bound), bound),
                    scaled_bar[b, i] + echoed_bar[b, i],
                )
                pull = pull if abs(factor * value) <= bound else zero
                llr_bar[b, i] = factor * pull if abs(llr[b, i]) <= bound else zero
                total += value * pull
            scale_bar[b] = total
            share, total = echo[b], zero
            for i in range(llr.shape[1]):
                pull = echoed_bar[b, i]
                last_bar[b, i] = share * pull if abs(last[b, i]) <= bound else zero
                total += min(max(last[b, i], -bound), bound) * pull
            echo_bar[b] = total


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_forward, len(outs[0]), arguments[:4], arguments[4], *outs)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> tuple[Tensor, ...]:
    outs = tuple(torch.empty_like(tensor) for tensor in arguments[:4])
    launch(_backward, len(outs[0]), tuple(gradients), arguments[:4], arguments[4], outs)
    return outs
