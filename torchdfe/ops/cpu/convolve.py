"""The kernel for `definitions.convolve`. It reads each tap once, so lanes would gain nothing."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.convolve import outputs

_RUN = 64  # samples to a row of the queue


@kernel
def _forward(queue: Any, symbols: Any, taps: Any, out: Any) -> None:
    (_, branches, count), size, length = out.shape, symbols.shape[1], taps.shape[3]
    step = 1 if taps.shape[2] > 1 else 0
    for first in claims(queue):
        start, stop = first * _RUN, min((first + WIDTH) * _RUN, out.size)
        for line in range(start // count, (stop - 1) // count + 1):
            b, r = divmod(line, branches)
            for n in range(max(start - line * count, 0), min(stop - line * count, count)):
                nearest = max(n - size + 1, 0)
                total = taps[b, r, n * step, nearest] * symbols[b, n - nearest]
                for delay in range(nearest + 1, min(n + 1, length)):
                    total += taps[b, r, n * step, delay] * symbols[b, n - delay]
                out[b, r, n] = total


def forward(symbols: Tensor, taps: Tensor) -> Tensor:
    out = outputs(symbols, taps)
    launch(_forward, -(-out.numel() // _RUN), symbols, taps, out)
    return out
