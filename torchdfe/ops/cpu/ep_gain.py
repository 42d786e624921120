"""The forward kernel for `definitions.ep_gain`."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.ep_gain import MAX_FLOORED_GAIN, TINY, outputs


@kernel
def _forward(queue: Any, inputs: Any, out: Any) -> None:
    predicted, floored, equalized_var, cancel, own, parts = inputs
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(out))):
            power, size = TINY, 0.0
            for m in range(own):
                square = cancel[b, m].real ** 2 + cancel[b, m].imag ** 2 + out.dtype.type(TINY)
                power, size = power + square, size + np.sqrt(square)
            # NumPy's maximum keeps a NaN.
            echo = np.maximum(np.maximum(np.sqrt(power), size / 2), 1 / MAX_FLOORED_GAIN)
            variance = equalized_var[b] / parts
            out[b] = np.maximum(
                predicted[b] / variance, np.minimum(floored[b] / variance, 1 / echo)
            )


def forward(*arguments: Any) -> Tensor:
    out = outputs(*arguments)
    launch(_forward, out.shape[0], arguments, out)
    return out
