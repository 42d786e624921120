"""What a calibration sees of a run's errors."""

import torch
from torch import Tensor

from torchdfe.arithmetic import mean_square

MAX_DISTANCE = 1e6  # so that its square is finite
MAX_ERROR_RATIO = 10.0


def error_ratio(
    symbols: Tensor,
    feedback: Tensor,
    posterior_var: Tensor,
    equalized_var: Tensor,
    feedback_var: Tensor,
    parts: int,
) -> tuple[Tensor, Tensor]:
    """Return the mean γ [B], and the fourth power [B] of the error ratio.

    That is E|xe - x|² as the posteriors see it, over what the filters promised: above 1, errors
    have propagated. The first three arguments are [B, K]; ve and vc are [B]. `parts` is ve over
    the true variance of xe.
    """
    mean = posterior_var.mean(1)
    gaps, promised = torch.view_as_real(symbols - feedback).flatten(1), equalized_var / parts
    distance = 2 * mean_square(gaps, MAX_DISTANCE)
    # The feedback lies (1 + vc/ve) times as far from xe as the mean does.
    ratio = (distance / (1 + feedback_var / promised).square() + mean) / promised
    return mean, ratio.clamp(max=MAX_ERROR_RATIO) ** 4


def outputs(symbols: Tensor, _: Tensor, like: Tensor, *__: object) -> tuple[Tensor, Tensor]:
    return like.new_empty(symbols.shape[0]), like.new_empty(symbols.shape[0])
