"""The kernel for `definitions.line_equations`."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import conj, imag, real, splat
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, store, tile
from torchdfe.ops.definitions.line_equations import outputs


@kernel
def _forward(queue: Any, inputs: Any, outs: Any) -> None:
    regressors, samples, weights, times = inputs
    _, count, rank = regressors.shape
    area = rank * rank
    x, y, w = tile(samples, count * rank), tile(samples, count), tile(weights, count)
    own, gram, matched = tile(samples, count), tile(weights, 3 * area), tile(samples, 2 * rank)
    for first in claims(queue):
        load(x, regressors, first, count * rank)
        load(y, samples, first, count)
        load(w, weights, first, count)
        for p in range(rank):
            level = slope = splat(y[0], 0.0)
            for n in range(count):
                own[n] = conj(x[n * rank + p]) * w[n]
                term = own[n] * y[n]
                level, slope = level + term, slope + term * times[n]
            matched[p], matched[rank + p] = level, slope
            for q in range(p + 1):
                level = slope = bend = splat(y[0], 0.0)
                for n in range(count):
                    term = own[n] * x[n * rank + q]
                    timed = term * times[n]
                    level, slope, bend = level + term, slope + timed, bend + timed * times[n]
                for at, total in ((0, level), (area, slope), (2 * area, bend)):
                    gram[at + p * rank + q] = real(total) + imag(total)
                    gram[at + q * rank + p] = real(total) - imag(total)
        store(gram, outs[0], first, 3 * area)
        store(matched, outs[1], first, 2 * rank)


def forward(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    outs = outputs(*inputs)
    launch(_forward, len(outs[0]), inputs, outs)
    return outs
