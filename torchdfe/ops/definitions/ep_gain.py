"""The gain of the EP feedback."""

import torch
from torch import Tensor

from torchdfe.arithmetic import squared

MAX_FLOORED_GAIN = 4.0
TINY = 1e-20  # under a square root, to keep its gradient finite


def ep_gain(
    predicted: Tensor, floored: Tensor, equalized_var: Tensor, cancel: Tensor, own: int, parts: int
) -> Tensor:
    """Return vc/ve [B], but let the floor β raise it only as far as the loop stays stable.

    While decisions are right, an error in xe comes back times the gain and the causal taps, which
    are the first `own` of g = `cancel`. At high SNR the floor can put vc far above ve, and that
    echo would grow from symbol to symbol. `parts` is ve over the true variance of xe.
    """
    # Not `abs`, whose gradient overflows at the denormal taps that a sparse channel gives.
    powers = squared(cancel[:, :own]) + TINY
    # The sum of the magnitudes bounds the echo, but is so strict that it would alter sound loops.
    echo = torch.maximum((powers.sum(1) + TINY).sqrt(), powers.sqrt().sum(1) / 2)
    stable = echo.clamp(min=1 / MAX_FLOORED_GAIN).reciprocal()
    variance = equalized_var / parts
    return torch.maximum(predicted / variance, torch.minimum(floored / variance, stable))


def outputs(predicted: Tensor, *_: object) -> Tensor:
    return predicted.new_empty(*predicted.shape)
