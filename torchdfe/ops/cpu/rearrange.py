"""Kernels for `definitions.rearrange`."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.rearrange import outputs

_LONGEST_IN_LANES = 1 << 16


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
    source_bar, target_bar, bound = tile(out, count), tile(out, len(index)), out.dtype.type(limit)
    clear(source_bar, count)
    for first in claims(queue):
        load(target_bar, gradient, first, len(index))
        for i in range(len(index)):
            if 0 <= index[i] < count:
                source_bar[index[i]] = target_bar[i]
        store(source_bar, out, first, count)
        for row in range(first, min(first + WIDTH, len(values))):
            for i in range(count):
                out[row, i] = out.dtype.type(0) if abs(values[row, i]) > bound else out[row, i]


@kernel
def _row_by_row(queue: Any, values: Any, index: Any, fill: float, limit: float, out: Any) -> None:
    for first in claims(queue):
        for row in range(first, min(first + WIDTH, len(values))):
            for i, at in enumerate(index):
                inside = 0 <= at < values.shape[1]
                out[row, i] = min(max(values[row, at], -limit), limit) if inside else fill


@kernel
def _backward_row_by_row(
    queue: Any, gradient: Any, values: Any, index: Any, limit: float, out: Any
) -> None:
    for first in claims(queue):
        for row in range(first, min(first + WIDTH, len(values))):
            out[row] = 0.0
            for i, at in enumerate(index):
                if 0 <= at < values.shape[1] and abs(values[row, at]) <= limit:
                    out[row, at] = gradient[row, i]


def _suits_lanes(values: Tensor) -> bool:
    """Lanes take the time and the scratch memory of WIDTH rows, however few there are."""
    return values.shape[0] >= WIDTH and values.shape[1] <= _LONGEST_IN_LANES


def forward(values: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    out = outputs(values, index)
    function = _forward if _suits_lanes(values) else _row_by_row
    launch(function, values.shape[0], values, index, fill, limit, out)
    return out


def backward(
    gradients: list[Tensor], _: Any, values: Tensor, index: Tensor, _fill: float, limit: float
) -> list[Tensor]:
    out = torch.empty_like(values)
    function = _backward if _suits_lanes(values) else _backward_row_by_row
    launch(function, len(values), *gradients, values, index, limit, out)
    return [out]
