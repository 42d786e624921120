"""Kernels for `definitions.rearrange`."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.metrics import clip, unless_clipped
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.rearrange import outputs


@kernel
def _forward(queue: Any, values: Any, index: Any, fill: float, limit: float, out: Any) -> None:
    count = values.shape[1]
    source, target = tile(values, count), tile(values, len(index))
    for first in claims(queue):
        load(source, values, first, count)
        for i in range(len(index)):
            if 0 <= index[i] < count:
                target[i] = clip(source[index[i]], limit)
            else:
                target[i] = fill
        store(target, out, first, len(index))


@kernel
def _backward(queue: Any, gradient: Any, values: Any, index: Any, limit: float, out: Any) -> None:
    count = values.shape[1]
    source, source_bar, target_bar = tile(out, count), tile(out, count), tile(out, len(index))
    for first in claims(queue):
        load(source, values, first, count)
        load(target_bar, gradient, first, len(index))
        clear(source_bar, count)
        for i in range(len(index)):
            if 0 <= index[i] < count:
                source_bar[index[i]] = unless_clipped(target_bar[i], source[index[i]], limit)
        store(source_bar, out, first, count)


def forward(values: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    out = outputs(values, index)
    launch(_forward, len(values), values, index, fill, limit, out)
    return out


def backward(
    gradients: list[Tensor], _: Any, values: Tensor, index: Tensor, _fill: float, limit: float
) -> list[Tensor]:
    out = torch.empty_like(values)
    launch(_backward, len(values), *gradients, values, index, limit, out)
    return [out]
