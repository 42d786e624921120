"""Soft demapping with priors."""

import torch
from torch import Tensor

from torchdfe.ops.definitions.metrics import (
    bit_llr,
    bit_metrics,
    distance_metrics,
    label_bits,
    label_metrics,
    split_by_bit,
)


def demap(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor, max_log: bool
) -> Tensor:
    """Return extrinsic LLRs [B, K, Q] for symbols [B, K] ~ CN(x, variance [B, K] or [B, 1])."""
    distances = distance_metrics(symbols, variance.expand_as(symbols), points)
    priors = bit_metrics(prior_llr.movedim(-1, 0))
    return extrinsic_llr(distances, priors, label_bits(points), max_log)


def extrinsic_llr(likelihoods: Tensor, priors: Tensor, bits: Tensor, max_log: bool) -> Tensor:
    """Turn the points' metrics [M, ...] and the bits' [2Q, ...] into LLRs [..., Q].

    A bit's own prior is left out rather than subtracted, which is exact even if it is infinite.
    """
    extrinsic = []
    for q in range(bits.shape[1]):
        order = split_by_bit(bits[:, q])
        metrics = likelihoods.index_select(0, order) + label_metrics(priors, bits[order], without=q)
        extrinsic.append(bit_llr(metrics.unflatten(0, (2, -1)), max_log))
    return torch.stack(extrinsic, dim=-1)


def outputs(symbols: Tensor, variance: Tensor, prior_llr: Tensor, *_: object) -> Tensor:
    return prior_llr.new_empty(*prior_llr.shape)
