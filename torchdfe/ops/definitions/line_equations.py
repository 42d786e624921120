"""The normal equations of gains that change along a straight line."""

import torch
from torch import Tensor


def normal_equations(regressors: Tensor, samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return XᴴWX [B, p, p] and XᴴWy [B, p], for X [B, n, p]."""
    weighted = (regressors * weights[..., None]).mH
    return weighted @ regressors, (weighted @ samples[..., None])[..., 0]


def line_equations(
    regressors: Tensor, samples: Tensor, weights: Tensor, times: Tensor
) -> tuple[Tensor, Tensor]:
    """For samples[n] = Σ_p regressors[n, p]·(value[p] + times[n]·slope[p]) + noise.

    `regressors` is [B, n, P], `samples` and `weights` [B, n], and `times` [n]. The 2P unknowns are
    the values, then the slopes.
    """
    both = torch.cat([regressors, regressors * times[:, None]], dim=2)
    return normal_equations(both, samples, weights)


def outputs(regressors: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    count, size = regressors.shape[0], 2 * regressors.shape[2]
    return regressors.new_empty(count, size, size), regressors.new_empty(count, size)
