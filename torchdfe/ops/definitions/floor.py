"""The floor on the predicted variance of the feedback."""

import torch
from torch import Tensor


def floor(
    predicted: Tensor, future_var: Tensor, unsafe: Tensor, beta: Tensor | None, fixed_beta: float
) -> tuple[Tensor, Tensor]:
    """Return vc as predicted, and as floored at β·va; both are 0 where `unsafe` is.

    All are [B]. Where `beta` is None, `fixed_beta` serves all blocks.
    """
    least = future_var * (fixed_beta if beta is None else beta)
    return unsafe * predicted, unsafe * torch.maximum(predicted, least)


def outputs(predicted: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return predicted.new_empty(*predicted.shape), predicted.new_empty(*predicted.shape)
