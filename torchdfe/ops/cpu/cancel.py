"""The forward kernel for `definitions.cancel`: both filters in one pass over the block."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.correlate import TOGETHER, add_products
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, load_at, local, store, tile


@inline
def tile_sizes(inputs: Any) -> tuple[int, int]:
    """Return the room for the samples and for the means, with the zeros around them."""
    samples, forward, means, taps, before, own = inputs
    size = means.shape[1] + TOGETHER
    return max(size + forward.shape[1], before + samples.shape[1]), size + max(taps.shape[1], own)


@inline
def cancel_into(x: Any, work: Any, inputs: Any, start: int, first: int) -> None:
    """Leave the result in `x`. The tile of g keeps its taps before `start` as they are."""
    (samples, forward, means, taps, before, own), (y, f, g, totals) = inputs, work
    size, width, span = means.shape[1], forward.shape[1], taps.shape[1]
    y_count, x_count = tile_sizes(inputs)
    _load_between_zeros(y, before, y_count, samples, first)
    _load_between_zeros(x, own, x_count, means, first)
    load(f, forward, first, width)
    load(g, taps, first, span)
    for m in range(start, span):
        g[m] = 0.0 - g[m]
    for k in range(0, size, TOGETHER):
        clear(totals, TOGETHER)
        add_products(totals, f, 0, width, y, k)
        add_products(totals, g, start, span, x, k)
        for j in range(TOGETHER):  # in the place of means that are no longer needed
            x[k + j] = totals[j]


@inline
def _load_between_zeros(lanes: Any, at: int, count: int, array: Any, first: int) -> None:
    clear(lanes, at)
    load_at(lanes, at, array, first)
    for i in range(at + array.shape[1], count):
        lanes[i] = 0.0


@kernel
def _forward(queue: Any, inputs: Any, start: int, out: Any) -> None:
    totals, sizes = local(out, TOGETHER), tile_sizes(inputs)
    y, x = tile(out, sizes[0]), tile(out, sizes[1])
    f, g = tile(out, inputs[1].shape[1]), tile(out, inputs[3].shape[1])
    for first in claims(queue):
        cancel_into(x, (y, f, g, totals), inputs, start, first)
        store(x, out, first, out.shape[1])


def forward(*arguments: Any) -> Tensor:
    out = torch.empty_like(arguments[2])
    launch(_forward, out.shape[0], arguments[:6], arguments[6], out)
    return out
