"""The decision feedback loop, with new filters for each stretch of symbols."""

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.ops.definitions.feedback import outputs as outputs


def stretched_feedback(
    filtered: Tensor,
    causal: Tensor,
    variance: Tensor,
    gain: Tensor,
    prior_llr: Tensor,
    points: Tensor,
    hard: bool,
    stretch: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """`feedback` for C stretches: `causal` is [B, C, P], and `variance` and `gain` are [B, C]."""
    past = filtered.new_zeros(len(filtered), causal.shape[2])
    settings = (x.unbind(1) for x in (causal, variance, gain))
    pieces = (x.split(stretch, dim=1) for x in (filtered, prior_llr))
    found = []
    for taps, spread, ratio, piece, prior in zip(*settings, *pieces, strict=False):
        if past.shape[1]:  # the feedback of the stretches before
            piece = piece - ops.correlate(past, taps, 0, piece.shape[1])
        found.append(ops.feedback(piece, taps, spread, ratio, prior, points, hard))
        past = torch.cat([past, found[-1][1]], dim=1)[:, piece.shape[1] :]
    symbols, fed_back, posterior_var = (torch.cat(x, dim=1) for x in zip(*found, strict=True))
    return symbols, fed_back, posterior_var
