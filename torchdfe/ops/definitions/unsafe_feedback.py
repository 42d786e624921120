"""Where a DFE may take its feedback to be perfect."""

import torch
from torch import Tensor

from torchdfe.ops.definitions.filters import filters

FLOORED_VAR = 0.2  # vc under the paper's floor, with no priors
# Set by trial, from BPSK to 256-QAM on the Proakis, Rayleigh and measured channels.
LEAST_MARGIN, MARGIN_WEIGHT, SAFE_MARGIN, AMPLE_MARGIN = 8.0, 30.0, 16.0, 22.0


def unsafe_feedback(
    taps: Tensor, noise_var: Tensor, spacing: Tensor, before: int, after: int, stride: int
) -> Tensor:
    """Return 0 for the blocks [B] whose decisions are safe, and 1 for the others.

    With vc = 0, a first wrong decision has a probability near exp(-margin), for the margin
    d²/(4·ve) and the points' least squared distance d² = `spacing` []. Where that is rare, a floor
    or a pessimistic fixed point only leaves interference that no SNR removes. A burst of errors is
    costly though, so the better the floored filters do, the larger the margin must be; and where
    they make no errors either, they stay. A vc between the two is worse than both.

    The other arguments are those of `prediction`.
    """
    va = torch.full_like(noise_var, 1 if taps.is_complex() else 2)
    perfect, floored = (
        spacing / (4 * filters(taps, noise_var, share * va, va, before, after, stride)[2])
        for share in (0.0, FLOORED_VAR)
    )
    return (~is_safe(perfect, floored)).to(noise_var.dtype)


def is_safe(perfect: Tensor, floored: Tensor) -> Tensor:
    """Judge the margins with vc = 0 and with the floor."""
    needed = (LEAST_MARGIN + MARGIN_WEIGHT * floored).clamp(max=SAFE_MARGIN)
    return (perfect > needed) & (floored < AMPLE_MARGIN)


def outputs(taps: Tensor, noise_var: Tensor, *_: object) -> Tensor:
    return noise_var.new_empty(*noise_var.shape)
