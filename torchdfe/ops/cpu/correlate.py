"""Kernels for `definitions.correlate`."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import conj, splat
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, store, tile
from torchdfe.ops.definitions.correlate import outputs


@kernel
def _forward(queue: Any, signal: Any, weights: Any, offset: int, out: Any) -> None:
    size, count, length = signal.shape[1], weights.shape[1], out.shape[1]
    x, w, y = tile(out, size), tile(out, count), tile(out, length)
    for first in claims(queue):
        load(x, signal, first, size)
        load(w, weights, first, count)
        for k in range(length):
            total = splat(x[0], 0.0)
            for i in range(max(offset - k, 0), min(count, size + offset - k)):
                total += conj(w[i]) * x[k + i - offset]
            y[k] = total
        store(y, out, first, length)


def forward(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    out = outputs(signal, weights, offset, length)
    launch(_forward, len(signal), signal, weights, offset, out)
    return out


def backward(
    gradients: list[Tensor], _: Any, signal: Tensor, weights: Tensor, offset: int, _length: int
) -> list[Tensor]:
    # Both gradients are correlations too.
    count, mirrored = weights.shape[1], weights.flip(1).conj_physical()
    return [
        forward(gradients[0], mirrored, count - 1 - offset, signal.shape[1]),
        forward(signal, gradients[0], offset, count),
    ]
