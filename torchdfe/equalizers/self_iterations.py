"""Further runs of the IV DFE over a block, which the paper's conclusion proposes.

Each cancels the future symbols with the last run's feedback. Errors propagate in the direction of
a run, so every other one goes backwards and makes different ones.
"""

from torch import Tensor

from torchdfe.arithmetic import mix
from torchdfe.calibration.tuning import Blend, Equalized


def turn_round(
    run: Equalized, blend: Blend, future: Tensor, future_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the damped means of the next run's future symbols, reversed, and its variance."""
    variance = run.feedback_var.lerp(future_var, blend.damping)
    return mix(run.feedback, future, blend.damping).flip(1), blend.next_var * variance


def reversed_run(run: Equalized) -> Equalized:
    by_symbol = "symbols", "feedback", "posterior_var", "symbol_var"
    return run._replace(**{name: getattr(run, name).flip(1) for name in by_symbol})
