"""The normal equations of gains that change along a straight line.

The model is samples[n] = Σ_p regressors[n, p]·(value[p] + times[n]·slope[p]) + noise.
"""

import torch
from torch import Tensor


def line_equations(
    regressors: Tensor, samples: Tensor, weights: Tensor, times: Tensor
) -> tuple[Tensor, Tensor]:
    """Return XᴴTᵐWX for m < 3 as [B, 3, P, P], and XᴴTᵐWy for m < 2 as [B, 2, P].

    X = `regressors` is [B, n, P], `samples` and `weights` are [B, n], and `times` is [n]. The
    matrices are Hermitian, so each is returned as the sum of its real and imaginary part.
    """
    moments = torch.stack([torch.ones_like(times), times, times * times])[..., None]
    weighted = ((regressors * weights[..., None])[:, None] * moments).mH
    gram = weighted @ regressors[:, None]
    return gram.real + gram.imag, (weighted[:, :2] @ samples[:, None, :, None])[..., 0]


def outputs(regressors: Tensor, _: Tensor, weights: Tensor, *__: Tensor) -> tuple[Tensor, Tensor]:
    count, rank = regressors.shape[::2]
    return weights.new_empty(count, 3, rank, rank), regressors.new_empty(count, 2, rank)
