"""Scales on priors, and an echo of earlier LLRs."""

from torch import Tensor


def weigh(
    llr: Tensor, heard: Tensor, scale: Tensor, echo: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """Return scale·llr, and that plus echo·heard, for LLRs [B, n], clipped, and factors [B]."""
    scaled = llr.clamp(-limit, limit) * scale[:, None]
    return scaled, scaled.addcmul(heard.clamp(-limit, limit), echo[:, None])


def outputs(llr: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return llr.new_empty(llr.shape), llr.new_empty(llr.shape)
