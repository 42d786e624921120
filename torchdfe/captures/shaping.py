"""Symbols whose points are not equally likely.

No equalizer takes the points' probabilities. But a Maxwell-Boltzmann law is a Gaussian prior, which
the front end can hold, and what the probabilities have beyond that is applied to the LLRs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchdfe.captures.capture import Capture
from torchdfe.captures.sent_symbols import points_of
from torchdfe.ops.definitions.metrics import label_bits

_CHANCE = 1e-4  # that counts are taken to depart from a law that they follow


class Shaping(NamedTuple):
    mean: complex
    #: By how much 1/variance exceeds the ν of the law exp(-ν|x - mean|²), or exp(-ν(x - mean)²/2).
    excess: float
    log_ratios: np.ndarray  #: of each point's probability to that law's

    @classmethod
    def of(cls, part: Capture) -> "Shaping":
        """Take the points as equally likely, or else as in the law, unless they clearly are not."""
        from scipy.optimize import minimize_scalar
        from scipy.special import logsumexp, softmax

        points, counts, none = points_of(part.constellation), label_counts(part), np.zeros(0)
        if not _departs(counts, 1 / len(points)):
            return cls(points.mean(), 1 / points.var(), none)
        shares = (counts + 0.5) / (counts + 0.5).sum()
        mean = shares @ points
        powers, parts = np.abs(points - mean) ** 2, 2 - np.iscomplexobj(points)
        variance = shares @ powers
        bounds = -1 / variance, 1 / variance
        nu = minimize_scalar(
            lambda x: x * variance / parts + logsumexp(-x * powers / parts), bounds=bounds
        ).x
        law = softmax(-nu * powers / parts)
        return cls(mean, 1 / variance - nu, np.log(shares / law) if _departs(counts, law) else none)


def label_counts(*parts: Capture) -> np.ndarray:
    """Count each label on the parts' distinct places."""
    labels = np.concatenate([x.labels[x.counted] for x in parts])
    if parts[-1].start + len(parts[-1]) - parts[0].start > parts[0].pattern.size:
        places = np.concatenate([x.places[x.counted] for x in parts])
        labels = labels[np.unique(places, return_index=True)[1]]
    return np.bincount(labels, minlength=len(parts[0].constellation.points))


def entropy(*parts: Capture) -> float:
    """Return that of the symbols that count, in bits; Q, unless they are clearly shaped."""
    from scipy.special import entr

    counts = label_counts(*parts)
    if not _departs(counts, 1 / len(counts)):
        return parts[0].constellation.bits_per_symbol
    return float(entr(counts / counts.sum()).sum() / np.log(2))


def reweighted(llr: Tensor, log_ratios: np.ndarray) -> Tensor:
    """Return the LLRs [symbols, Q] with a further prior, taking a symbol's bits as independent."""
    if not len(log_ratios):
        return llr
    ratios = torch.from_numpy(log_ratios).to(llr)
    bits, parts = label_bits(ratios).bool(), []
    for some in llr.split(max((1 << 18) // len(ratios), 1)):
        metrics = (logsigmoid(some[:, None] * (1 - 2.0 * bits)).sum(2) + ratios)[..., None]
        zero, one = (metrics.masked_fill(x, -torch.inf).logsumexp(1) for x in (bits, ~bits))
        parts.append(zero - one)
    return torch.cat(parts)


def _departs(counts: np.ndarray, law: np.ndarray | float) -> bool:
    """The likelihood-ratio test."""
    from scipy.special import chdtrc, rel_entr

    return bool(chdtrc(len(counts) - 1, 2 * rel_entr(counts, counts.sum() * law).sum()) < _CHANCE)
