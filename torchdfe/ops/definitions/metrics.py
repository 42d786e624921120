"""Log-probabilities of labelled alternatives: constellation points or trellis branches."""

import torch
from torch import Tensor

from torchdfe.arithmetic import squared

# Stands for an infinite LLR, so that no sum of LLRs is inf - inf.
LLR_LIMIT = 1e15
# Outputs stop lower, so that one which rests on an infinite input is flat, with no gradient.
OUTPUT_LIMIT = LLR_LIMIT / 10
# The metric of what cannot happen. With -inf, gradients would be NaN.
IMPOSSIBLE = -1e30


def label_bits(points: Tensor) -> Tensor:
    """Return the bits [M, Q] of each point's index, most significant first."""
    count = points.shape[0]
    shifts = torch.arange(count.bit_length() - 2, -1, -1, device=points.device)
    return (torch.arange(count, device=points.device)[:, None] >> shifts) & 1


def bit_metrics(llr: Tensor) -> Tensor:
    """Turn LLRs [Q, ...] into the metrics [2Q, ...] of the zeros, then of the ones.

    The likelier value gets 0, so that a huge LLR does not swamp the terms added to it.
    """
    llr = llr.clamp(-LLR_LIMIT, LLR_LIMIT)
    shift = llr.detach().clamp(min=0)
    return torch.cat([llr - shift, -shift])


def label_metrics(metrics: Tensor, bits: Tensor, without: int | None = None) -> Tensor:
    """Sum bit metrics [2Q, ...] over labels [M, Q] into [M, ...], leaving one bit out."""
    chosen = torch.stack([1 - bits, bits], dim=1).to(metrics.dtype)
    if without is not None:
        chosen = chosen * (torch.arange(bits.shape[1], device=bits.device) != without)
    return torch.tensordot(chosen.flatten(1), metrics, dims=1)


def distance_metrics(symbols: Tensor, variance: Tensor, points: Tensor) -> Tensor:
    """Return -|symbols - point|² / variance as [M, ...], without the term common to all points."""
    weights = torch.stack([2 * points.real, 2 * points.imag, -squared(points)], dim=1)
    precision = variance.reciprocal()
    terms = torch.stack([symbols.real * precision, symbols.imag * precision, precision])
    return torch.tensordot(weights, terms, dims=1)


def moments(metrics: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of `points` under the metrics [M, ...]."""
    probability = metrics.softmax(0)
    coordinates = torch.stack([points.real, points.imag])
    mean = torch.tensordot(coordinates, probability, dims=1)
    # About the mean: E|x|² - |mean|² would cancel when one point is certain.
    offset = coordinates.reshape(2, -1, *[1] * (metrics.dim() - 1)) - mean[:, None]
    variance = (probability * (offset[0].square() + offset[1].square())).sum(0)
    return torch.complex(mean[0], mean[1]), variance


def bit_llr(metrics: Tensor, max_log: bool) -> Tensor:
    """Return the LLR of a bit from the metrics [2, n, ...] of its zeros and its ones."""
    total = metrics.amax(1) if max_log else metrics.logsumexp(1)
    return (total[0] - total[1]).clamp(-OUTPUT_LIMIT, OUTPUT_LIMIT)


def split_by_bit(bit: Tensor) -> Tensor:
    """Order the alternatives [M] so that the half with a 0 comes first."""
    return bit.argsort(stable=True)
