"""Kernels for `definitions.correlate`."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.lanes import conj, imag, join, real
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.correlate import gradients_by, outputs

TOGETHER = 4  # outputs, so that their sums do not wait for each other


@inline
def add_products(totals: Any, w: Any, start: int, stop: int, signal: Any, k: int) -> None:
    """Add Σ_i conj(w[i])·signal[k + j + i] to each totals[j]."""
    for i in range(start, stop):
        for j in range(TOGETHER):
            # In the order that makes four fused multiply-adds of it.
            value = signal[k + i + j]
            turned = conj(join(imag(value), real(value)))
            totals[j] = totals[j] + real(w[i]) * value + imag(w[i]) * turned


@kernel
def _forward(queue: Any, signal: Any, weights: Any, offset: int, out: Any) -> None:
    size, count, length = signal.shape[1], weights.shape[1], out.shape[1]
    totals, span = local(out, TOGETHER), length + count + TOGETHER
    x, padded = tile(out, size), tile(out, span)
    w, y = tile(out, count), tile(out, length + TOGETHER)
    clear(padded, span)
    for first in claims(queue):
        load(x, signal, first, size)
        load(w, weights, first, count)
        for i in range(max(offset, 0), min(span, size + offset)):
            padded[i] = x[i - offset]
        for k in range(0, length, TOGETHER):
            clear(totals, TOGETHER)
            add_products(totals, w, 0, count, padded, k)
            for j in range(TOGETHER):
                y[k + j] = totals[j]
        store(y, out, first, length)


def forward(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    out = outputs(signal, weights, offset, length)
    launch(_forward, out.shape[0], signal, weights, offset, out)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    return gradients_by(forward, gradients[0], *arguments[:3])
