"""`definitions.equalize`: in one kernel if the filters fit a thread, and else in two."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cuda import cancel, feedback

_MOST_BYTES = 8 * 45  # of f and g together: the paper's window for six taps


def forward(*arguments: Any) -> list[Tensor]:
    samples, weights, means, taps, before, own, *decision = arguments
    if (weights.shape[1] + taps.shape[1]) * taps.element_size() <= _MOST_BYTES:
        return feedback.run(samples, (weights, means, before, own), taps, *decision)
    filtered = cancel.forward(samples, weights, means, taps, before, own, own + 1)
    return feedback.forward(filtered, taps[:, :own], *decision)
