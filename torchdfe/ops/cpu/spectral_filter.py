"""The kernel for `definitions.spectral_filter`: plain loops, which LLVM vectorises."""

from functools import partial
from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.spectral_filter import outputs


@partial(kernel, fastmath={"reassoc", "contract"})  # a vector sum adds in another order
def _forward(queue: Any, spectrum: Any, matched: Any, power: Any, variance: Any, outs: Any) -> None:
    (filtered, equalized_var, frequencies), size = outs, power.shape[1]
    zero, one = power.dtype.type(0), power.dtype.type(1)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(power))):
            v, powers, gain, total, squares = variance[b], power[b], zero, zero, zero
            for k in range(size):
                weight = one / (one + v * powers[k])
                gain, total, squares = (
                    gain + weight * powers[k],
                    total + weight,
                    squares + weight * weight,
                )
            equalized_var[b], frequencies[b] = total / gain, total * total / squares
            inverse = power.dtype.type(size) / gain
            means, folded, out = (
                spectrum[b].view(power.dtype),
                matched[b].view(power.dtype),
                filtered[b].view(power.dtype),
            )
            for k in range(size):
                weight = inverse / (one + v * powers[k])
                real, imag = means[2 * k], means[2 * k + 1]
                out[2 * k] = real + (folded[2 * k] - powers[k] * real) * weight
                out[2 * k + 1] = imag + (folded[2 * k + 1] - powers[k] * imag) * weight


def forward(*arguments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_forward, len(arguments[0]), *arguments, outs)
    return outs
