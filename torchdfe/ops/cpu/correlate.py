"""Kernels for `definitions.correlate`."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import conj, imag, join, real
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.correlate import gradients_by, outputs

_TOGETHER = 4  # outputs, so that their sums do not wait for each other


@kernel
def _forward(queue: Any, signal: Any, weights: Any, offset: int, out: Any) -> None:
    size, count, length = signal.shape[1], weights.shape[1], out.shape[1]
    totals, span = local(out, _TOGETHER), length + count + _TOGETHER
    x, padded = tile(out, size), tile(out, span)
    w, y = tile(out, count), tile(out, length + _TOGETHER)
    clear(padded, span)
    for first in claims(queue):
        load(x, signal, first, size)
        load(w, weights, first, count)
        for i in range(max(offset, 0), min(span, size + offset)):
            padded[i] = x[i - offset]
        for k in range(0, length, _TOGETHER):
            for j in range(_TOGETHER):
                totals[j] = 0.0
            for i in range(count):
                for j in range(_TOGETHER):
                    # conj(w)·x, in the order that makes four fused multiply-adds of it.
                    value = padded[k + i + j]
                    turned = conj(join(imag(value), real(value)))
                    totals[j] = totals[j] + real(w[i]) * value + imag(w[i]) * turned
            for j in range(_TOGETHER):
                y[k + j] = totals[j]
        store(y, out, first, length)


def forward(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    out = outputs(signal, weights, offset, length)
    launch(_forward, len(signal), signal, weights, offset, out)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    return gradients_by(forward, gradients[0], *arguments[:3])
