"""Further runs of the IV DFE over a block, which the paper's conclusion proposes.

Each cancels the future symbols with the last run's feedback. Errors propagate in the direction of
a run, so every other one goes backwards and makes different ones.
"""

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.calibration.tuning import Blend, Equalized


def turn_round(
    run: Equalized, blend: Blend, future: Tensor, future_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the damped means of the next run's future symbols, reversed, and its variance."""
    damping = _for_each(blend.damping, future_var)
    variance = run.feedback_var.lerp(future_var, damping)
    return ops.mix_back(run.feedback, future, damping, True), blend.next_var * variance


def with_memory(run: Equalized, blend: Blend, earlier: Tensor) -> Equalized:
    """Mix in the symbols of the `earlier` runs, which went the other way."""
    memory = _for_each(blend.memory, run.equalized_var)
    return run._replace(symbols=ops.mix_back(run.symbols, earlier, memory, False))


def reversed_run(run: Equalized) -> Equalized:
    by_symbol = "symbols", "feedback", "posterior_var", "symbol_var"
    return run._replace(**{name: getattr(run, name).flip(1) for name in by_symbol})


def _for_each(value: float | Tensor, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full_like(like, value)
