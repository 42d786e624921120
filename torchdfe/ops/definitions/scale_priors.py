"""Scales on priors, and an echo of earlier LLRs."""

from torch import Tensor


def scale_priors(
    llr: Tensor, last: Tensor, factor: Tensor, echo: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """Return factor·llr, and that plus echo·last, for LLRs [B, n] and factors [B].

    Both inputs and the first output are clipped to ±limit.
    """
    scaled = (llr.clamp(-limit, limit) * factor[:, None]).clamp(-limit, limit)
    return scaled, scaled.addcmul(last.clamp(-limit, limit), echo[:, None])


def outputs(llr: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return llr.new_empty(*llr.shape), llr.new_empty(*llr.shape)
