"""Scales on priors, and an echo of earlier LLRs."""

from torch import Tensor


def scale_priors(
    llr: Tensor, heard: Tensor, scale: Tensor, echo: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """Return scale·llr, and that plus echo·heard, for LLRs [B, n] and factors [B].

    Both inputs and the first output are clipped to ±limit.
    """
    scaled = (llr.clamp(-limit, limit) * scale[:, None]).clamp(-limit, limit)
    return scaled, scaled.addcmul(heard.clamp(-limit, limit), echo[:, None])


def outputs(llr: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return llr.new_empty(*llr.shape), llr.new_empty(*llr.shape)
