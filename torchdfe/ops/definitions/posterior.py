"""The posteriors of symbols that are seen in Gaussian noise."""

import torch
from torch import Tensor

from torchdfe import ops


def posterior(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return μ and γ [B, K], for xe [B, K], ve [B] and priors [B, K, Q]."""
    # With no causal taps and no gain, the loop feeds nothing back.
    nothing = symbols[:, :0], variance, torch.zeros_like(variance)
    return ops.feedback(symbols, *nothing, prior_llr, points, False)[1:]


def outputs(symbols: Tensor, variance: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return symbols.new_empty(symbols.shape), variance.new_empty(symbols.shape)
