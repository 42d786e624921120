"""Keeps the loop steady around a decoder that counts its `unsatisfied` checks, as an LDPC one does.

A DFE that has fed back wrong symbols is sure of a burst of wrong bits. Belief propagation cannot
overrule them, hands them back as priors, and the frame gets worse with each pass.
"""

from typing import Any

import torch
from torch import Tensor

from torchdfe.equalizers.blocks import Blocks
from torchdfe.link.frame import PRIOR_LIMIT, Frame


def tempered(llr: Tensor, frame: Frame, iteration: int, before: Any) -> Tensor:
    """Trust the equalizer less with each pass. A high rate needs larger LLRs than a low one."""
    if not hasattr(before, "unsatisfied"):
        return llr
    limit = max(16 / iteration, 2.5 + 4 * frame.info_bits / frame.coded_bits)
    return llr.clamp(-limit, limit)


def for_equalizer(priors: Tensor | None, equalizer: Any, decoder: Any, blocks: Blocks) -> Any:
    """Scale sum-product's LLRs for an equalizer that asks. Min-sum's are too large already."""
    applies = getattr(decoder, "rule", None) == "sum-product" and hasattr(equalizer, "prior_scale")
    if priors is None or not applies:
        return priors
    scale = equalizer.prior_scale(blocks.length, blocks.size)
    return (scale * priors).clamp(-PRIOR_LIMIT, PRIOR_LIMIT)


def with_best_bits(decoded: Any, before: Any) -> Any:
    """Give each frame the decisions of its pass with the fewest unsatisfied checks."""
    if not hasattr(before, "unsatisfied"):
        return decoded
    is_worse = decoded.unsatisfied > before.unsatisfied
    best = {
        name: torch.where(is_worse.view(-1, *[1] * (new.dim() - 1)), getattr(before, name), new)
        for name in ("info_llr", "converged", "unsatisfied")
        if (new := getattr(decoded, name, None)) is not None
    }
    return decoded._replace(**best)
