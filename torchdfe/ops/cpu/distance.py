"""The kernel for `definitions.distance`. Bits are signs, so that their sum is a product."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.indexed import FEW, gather, pick
from torchdfe.ops.cpu.lanes import splat, squared, where
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.distance import outputs


@inline
def _encode(bits: Any, steps: int, generators: Any, memory: int, word: Any) -> None:
    for t in range(steps):
        for j, generator in enumerate(generators):
            product = splat(bits[0], 1.0)
            for tap in range(memory + 1):
                if generator >> tap & 1:
                    product = product * bits[t + tap]
            word[t * len(generators) + j] = product


@kernel
def _forward(
    queue: Any, llr: Any, code: Any, frame: Any, taps: Any, samples: Any, out: Any
) -> None:
    (generators, memory), (index, signs, points, width) = code, frame
    count, length, size = llr.shape[1], taps.shape[1], len(index) // width
    steps = count + memory + 1
    given, bits, word = (
        tile(llr, count),
        tile(llr, steps + memory),
        tile(llr, steps * len(generators)),
    )
    table, h, total = tile(taps, len(points) + FEW), tile(taps, length), tile(llr, 1)
    x, y = tile(taps, size + 2 * length), tile(taps, samples.shape[1])
    clear(x, size + 2 * length)
    for t in range(steps + memory):
        bits[t] = 1.0
    for m in range(len(points)):
        table[m] = points[m]
    for first in claims(queue):
        load(given, llr, first, count)
        load(h, taps, first, length)
        load(y, samples, first, samples.shape[1])
        one = splat(given[0], 1.0)
        for t in range(count):
            bits[memory + t] = where(given[t] < 0.0, -1.0 * one, one)
        _encode(bits, steps, generators, memory, word)
        for k in range(size):
            label = 0.0 * one
            for i in range(k * width, (k + 1) * width):
                label = 2.0 * label + (
                    0.5 - word[index[i]] * (0.5 * signs[i] if len(signs) else 0.5)
                )
            x[length + k] = (
                pick(table, 0, 1, label) if len(points) <= FEW else gather(table, 0, label)
            )
        found = 0.0 * one
        for n in range(samples.shape[1]):
            gap = y[n]
            for delay in range(length):
                gap = gap - h[delay] * x[length + n - delay]
            found += squared(gap)
        total[0] = found
        store(total, out, first, 1)


def forward(
    llr: Tensor, generators: list[int], index: Tensor, signs: Tensor | None, *others: Tensor
) -> Tensor:
    (points, taps, samples), out = others, outputs(llr)
    code = np.array(generators), max(generators).bit_length() - 1
    signs, width = out[:0] if signs is None else signs, len(points).bit_length() - 1
    frame = *(x.detach().numpy() for x in (index, signs, points)), width
    launch(_forward, len(llr), llr, code, frame, taps, samples, out)
    return out
