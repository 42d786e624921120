"""The list DFE's filters: a banded factorization of a block's posterior under Gaussian priors.

Branch r receives y[r, n] = Σ_l h[r, n, l]·x[n-l] + w[r, n]. With Gaussians of means xa and
variances v, let A = HᴴH/σ² + diag(1/v) and b = Hᴴy/σ² + xa/v. Eliminating from the last symbol to
the first gives A = UᴴDU, with U unit lower triangular, and u = (UᴴD)⁻¹b. Up to a constant,

    Σ |y - Hx|²/σ² + Σ_k |x[k] - xa[k]|²/v[k] = Σ_k D[k]·|u[k] - x[k] - Σ_l U[k, k-l]·x[k-l]|².
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def whiten(
    samples: Tensor, taps: Tensor, noise_var: Tensor, means: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return u [B, K], the causal taps U[k, k-l] for l from 1 as [B, K, L-1], and D [B, K].

    Args:
        samples: [B, R, K+L-1].
        taps: [B, R, 1, L], or [B, R, K+L-1, L] if they change.
        noise_var: [B, R, 1] or [B, R, K+L-1].
        means: [B, K]. Samples, taps and means are all complex or all real.
        variances: [B, 1] or [B, K].
    """
    size, length = means.shape[1], taps.shape[3]
    # A's condition number is the SNR, which single precision cannot hold.
    wide = torch.promote_types(samples.dtype, torch.float64)
    y, h = samples.to(wide), taps.to(wide).expand(-1, -1, samples.shape[2], -1)
    weighted, prior_precision = h.conj() / noise_var.double()[..., None], 1 / variances.double()

    # band[:, k, j] is A[k, k-j]. Columns before the block belong to symbols that are zero.
    band, matched = pad(prior_precision[..., None], (0, length - 1)), means * prior_precision
    for delay in range(length):
        reached = slice(delay, delay + size)
        own = weighted[:, :, reached, delay]
        band = band + pad((own[..., None] * h[:, :, reached, delay:]).sum(1), (0, delay))
        matched = matched + (own * y[:, :, reached]).sum(1)

    # What the rows already eliminated take from the next L rows of A and b.
    taken, taken_matched = torch.zeros_like(band[:, :1]).expand(-1, length, -1), 0 * band[:, 0]
    shifts = torch.arange(length, device=taps.device)
    rows = []
    for row, target in zip(band.unbind(1)[::-1], matched.unbind(1)[::-1], strict=True):
        row, target = row - taken[:, 0], target - taken_matched[:, 0]
        pivot = row[:, 0].real
        causal, filtered = row / pivot[:, None], target / pivot
        shifted = pad(causal, (0, length))[:, shifts[:, None] + shifts]
        taken = pad((taken + row.conj()[..., None] * shifted)[:, 1:], (0, 0, 0, 1))
        taken_matched = pad((taken_matched + row.conj() * filtered[:, None])[:, 1:], (0, 1))
        rows.append((filtered, causal[:, 1:], pivot))
    filtered, causal, precision = (torch.stack(x[::-1], dim=1) for x in zip(*rows, strict=True))
    return filtered.to(means.dtype), causal.to(means.dtype), precision.to(variances.dtype)


def outputs(
    samples: Tensor, taps: Tensor, noise_var: Tensor, means: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    causal = means.new_empty(*means.shape, taps.shape[3] - 1)
    return means.new_empty(means.shape), causal, variances.new_empty(means.shape)
