"""The LMMSE estimate of taps that stay still for a short window."""

import torch
from torch import Tensor

from torchdfe.arithmetic import squared


def snapshot(
    symbols: Tensor, samples: Tensor, weights: Tensor, powers: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit samples[n] = Σ_l h[l]·symbols[n+L-1-l] + noise, in B windows.

    Return h and the variances of its errors [B, L]; and the residual and the variances of the
    fitted samples [B, n].

    Args:
        symbols: [B, n+L-1].
        samples: [B, n].
        weights: The inverse variances of the noise, [B, n].
        powers: The taps' prior variances, [B, L].
    """
    regressors = symbols.unfold(1, powers.shape[1], 1).flip(2)
    weighted = (regressors * weights[..., None]).mH
    gram, matched = weighted @ regressors, weighted @ samples[..., None]
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(1 / powers)).L
    identity = torch.eye(powers.shape[1], dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False).mH  # of the covariance
    taps = root @ (root.mH @ matched)
    residual = samples - (regressors @ taps)[..., 0]
    return taps[..., 0], squared(root).sum(2), residual, squared(regressors @ root).sum(2)


def outputs(_: Tensor, samples: Tensor, weights: Tensor, powers: Tensor) -> tuple[Tensor, ...]:
    shapes = powers.shape, samples.shape
    return tuple(like.new_empty(shape) for shape in shapes for like in (samples, weights))
