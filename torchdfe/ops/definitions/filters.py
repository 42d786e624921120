"""The static MMSE filters of a block."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def channel_matrix(taps: Tensor, window: int, stride: int = 1) -> Tensor:
    """Return H [B, R·W, W+L-1] for taps [B, R·L] with R = `stride` samples a symbol.

    H[i, m] = h[i + R·(L-1 - m)], which is Toeplitz for R = 1.
    """
    length = taps.shape[1] // stride
    phases = taps.unflatten(1, (length, stride)).mT
    padded = pad(phases.flip(-1), (window - 1, window - 1))
    places = torch.arange(window + length - 1, device=taps.device)
    return padded[..., places + window - 1 - places[:window, None]].transpose(1, 2).flatten(1, 2)


def filters(
    taps: Tensor,
    noise_var: Tensor,
    causal_var: Tensor,
    anticausal_var: Tensor,
    before: int,
    after: int,
    stride: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return f [B, R·W], g = Hᴴf [B, W+L-1] and the output variance ve [B].

    The window holds `before` (N_p) and `after` (N_d) symbol periods around the symbol, of
    R = `stride` samples each. `taps` is [B, R·L], real or complex; the variances are [B], and
    `noise_var` is positive.

    The symbol's own term is left out of Σ. That leaves f as it is and makes ve = 1/ξ, which
    does not cancel at high SNR as 1/ξ - va does. Σ's condition number grows with the SNR, so
    the solve is always in double precision.
    """
    window, own = before + 1 + after, before + taps.shape[1] // stride - 1
    matrix = channel_matrix(taps.to(torch.promote_types(taps.dtype, torch.float64)), window, stride)
    causal, anticausal = causal_var[:, None], anticausal_var[:, None]
    variances = torch.cat([pad(causal.expand(-1, own), (0, 1)), anticausal.expand(-1, after)], 1)
    noise = torch.diag_embed(noise_var[:, None].expand(-1, stride * window))
    covariance = (matrix * variances[:, None]) @ matrix.mH + noise
    column = matrix[:, :, own, None]
    solved = solve(covariance, column)
    variance = (column.mH @ solved).real.reciprocal()
    forward = solved * variance
    cancel = matrix.mH @ forward
    return (
        forward[..., 0].to(taps.dtype),
        cancel[..., 0].to(taps.dtype),
        variance[:, 0, 0].to(noise_var.dtype),
    )


def solve(covariance: Tensor, columns: Tensor) -> Tensor:
    """Return Σ⁻¹·columns. On CUDA `solve_ex` would wait for the host, and these calls do not."""
    factor = torch.linalg.cholesky_ex(covariance).L
    halfway = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mH, halfway, upper=True)


def in_samples(taps: Tensor, before: int, after: int, stride: int) -> tuple[int, int, int, int]:
    """Return the `shape` that the kernels take."""
    return taps.shape[-1], stride * before, stride * (before + 1 + after), stride


def outputs(taps: Tensor, noise_var: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    (blocks, count), (before, after, stride) = taps.shape, arguments[2:]
    window = before + 1 + after
    forward = taps.new_empty(blocks, stride * window)
    return (
        forward,
        taps.new_empty(blocks, window + count // stride - 1),
        noise_var.new_empty(blocks),
    )
