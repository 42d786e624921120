"""The static MMSE filters of a block."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def channel_matrix(taps: Tensor, window: int) -> Tensor:
    """Return the Toeplitz matrix H [B, N, N+L-1]: H[i, m] = h[i + L-1 - m]."""
    padded = pad(taps.flip(-1), (window - 1, window - 1))
    return padded.unfold(-1, window + taps.shape[-1] - 1, 1).flip(-2)


def filters(
    taps: Tensor,
    noise_var: Tensor,
    causal_var: Tensor,
    anticausal_var: Tensor,
    before: int,
    after: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return f [B, N], g = Hᴴf [B, N+L-1] and the output variance ve [B].

    The window holds `before` (N_p) and `after` (N_d) samples around the symbol. `taps` is
    [B, L]; the variances are [B], and `noise_var` is positive.

    The symbol's own term is left out of Σ. That leaves f as it is and makes ve = 1/ξ, which
    does not cancel at high SNR as 1/ξ - va does. Σ's condition number grows with the SNR, so
    the solve is always in double precision.
    """
    window, own = before + 1 + after, before + taps.shape[1] - 1
    matrix = channel_matrix(taps.to(torch.complex128), window)
    causal, anticausal = causal_var[:, None], anticausal_var[:, None]
    variances = torch.cat([pad(causal.expand(-1, own), (0, 1)), anticausal.expand(-1, after)], 1)
    noise = torch.diag_embed(noise_var[:, None].expand(-1, window))
    covariance = (matrix * variances[:, None]) @ matrix.mH + noise
    column = matrix[:, :, own, None]
    # The _ex form does not wait for the device to report success.
    solved = torch.linalg.solve_ex(covariance, column).result
    variance = (column.mH @ solved).real.reciprocal()
    forward = solved * variance
    cancel = matrix.mH @ forward
    return (
        forward[..., 0].to(taps.dtype),
        cancel[..., 0].to(taps.dtype),
        variance[:, 0, 0].to(noise_var.dtype),
    )


def outputs(
    taps: Tensor, noise_var: Tensor, _causal: Tensor, _anticausal: Tensor, before: int, after: int
) -> tuple[Tensor, Tensor, Tensor]:
    (blocks, length), window = taps.shape, before + 1 + after
    forward, cancel = taps.new_empty(blocks, window), taps.new_empty(blocks, window + length - 1)
    return forward, cancel, noise_var.new_empty(blocks)
