"""Soft mapping: from bits' LLRs to symbols' means and variances."""

from torch import Tensor

from torchdfe.ops.definitions.metrics import bit_metrics, label_bits, label_metrics, moments


def soft_map(prior_llr: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean [B, K] and variance [B, K] for LLRs [B, K, Q] and points [M], by label."""
    metrics = label_metrics(bit_metrics(prior_llr.movedim(-1, 0)), label_bits(points))
    return moments(metrics, points)


def outputs(prior_llr: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    shape = prior_llr.shape[:-1]
    return points.new_empty(*shape), prior_llr.new_empty(*shape)
