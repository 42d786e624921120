"""The kernel for `definitions.line_residual`. It reads each value once, so it takes no lanes."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.line_residual import outputs


@kernel
def _forward(queue: Any, inputs: Any, residual: Any, fitted_var: Any) -> None:
    regressors, samples, lines, errors, times = inputs
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(samples))):
            for n in range(len(times)):
                rest, variance = samples[b, n], 0.0
                for p in range(errors.shape[1]):
                    x = regressors[b, n, p]
                    rest -= x * (lines[b, 0, p] + lines[b, 1, p] * times[n])
                    variance += (x.real * x.real + x.imag * x.imag) * errors[b, p]
                residual[b, n], fitted_var[b, n] = rest, variance


def forward(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    outs = outputs(*inputs)
    launch(_forward, len(outs[0]), inputs, *outs)
    return outs
