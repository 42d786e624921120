"""The kernel for `definitions.snapshot`."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.banded import eliminate, factor, solve
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel, subroutine
from torchdfe.ops.cpu.lanes import conj, splat, squared
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.snapshot import outputs


@subroutine
def _variance(vector: Any, band: Any, inverse: Any, start: int, length: int) -> Any:
    """Return vᴴA⁻¹v for the factored A. This uses up the vector, which is zero before `start`."""
    eliminate(vector, band, start, length, length)
    total = splat(inverse[0], 0.0)
    for i in range(start, length):
        total += squared(vector[i]) * inverse[i]
    return total


@kernel
def _forward(queue: Any, inputs: Any, outs: Any) -> None:
    symbols, samples, weights, powers = inputs
    count, length = samples.shape[1], powers.shape[1]
    x, y, w = tile(samples, count + length), tile(samples, count), tile(weights, count)
    own, h, vector = tile(samples, count), tile(samples, length), tile(samples, length)
    band, inverse, v = tile(samples, length * length), tile(weights, length), tile(weights, length)
    for first in claims(queue):
        load(x, symbols, first, count + length - 1)
        load(y, samples, first, count)
        load(w, weights, first, count)
        load(v, powers, first, length)
        for i in range(length):
            total, late = splat(y[0], 0.0), length - 1 - i
            for n in range(count):
                own[n] = conj(x[n + late]) * w[n]
                total += own[n] * y[n]
            h[i] = total
            for d in range(i + 1):
                total = splat(y[0], 0.0)
                for n in range(count):
                    total += own[n] * x[n + late + d]
                band[i * length + d] = total
            band[i * length] += 1.0 / v[i]
        factor(band, inverse, vector, length, length)
        solve(h, band, inverse, length, length)
        for i in range(length):
            clear(vector, length)
            vector[i] = 1.0
            v[i] = _variance(vector, band, inverse, i, length)
        for n in range(count):
            for i in range(length):
                y[n] -= x[n + length - 1 - i] * h[i]
                vector[i] = conj(x[n + length - 1 - i])
            w[n] = _variance(vector, band, inverse, 0, length)
        store(h, outs[0], first, length)
        store(v, outs[1], first, length)
        store(y, outs[2], first, count)
        store(w, outs[3], first, count)


def forward(*inputs: Tensor) -> tuple[Tensor, ...]:
    outs = outputs(*inputs)
    launch(_forward, len(outs[0]), inputs, outs)
    return outs
