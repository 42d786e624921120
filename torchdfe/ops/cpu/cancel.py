"""The forward kernel for `definitions.cancel`: both filters in one pass over the block."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.correlate import TOGETHER, add_products
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, load_at, local, store, tile


@kernel
def _forward(queue: Any, inputs: Any, out: Any) -> None:
    samples, forward, means, taps, before, own, start = inputs
    totals, size = local(out, TOGETHER), out.shape[1]
    width, span = forward.shape[1], taps.shape[1]
    y_count = max(size + width + TOGETHER, before + samples.shape[1])
    x_count = size + max(span, own) + TOGETHER
    y, x, f, g = tile(out, y_count), tile(out, x_count), tile(out, width), tile(out, span)
    clear(y, y_count)
    for first in claims(queue):
        load_at(y, before, samples, first)
        clear(x, own)
        load_at(x, own, means, first)
        for i in range(own + size, x_count):
            x[i] = 0.0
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
        store(x, out, first, size)


def forward(*arguments: Any) -> Tensor:
    out = torch.empty_like(arguments[2])
    launch(_forward, out.shape[0], arguments, out)
    return out
