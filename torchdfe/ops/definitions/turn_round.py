"""What a run over a block tells the next one, which goes the other way, of its future symbols."""

from torch import Tensor

from torchdfe.ops.definitions.mix_back import mix


def turn_round(
    feedback: Tensor,
    future: Tensor,
    damping: Tensor,
    feedback_var: Tensor,
    future_var: Tensor,
    factor: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the damped feedback [B, K], reversed, and its damped variance [B] times `factor`."""
    variance = factor * feedback_var.lerp(future_var, damping)
    return mix(feedback, future, damping).flip(1), variance


def outputs(feedback: Tensor, _: Tensor, damping: Tensor, *__: object) -> tuple[Tensor, Tensor]:
    return feedback.new_empty(*feedback.shape), damping.new_empty(*damping.shape)
