"""The mutual information between bits and their LLRs."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

_BINS, _REACH = 101, 25.0
_MAX_MEAN = 200.0


def mutual_information(llr: Tensor, bits: Tensor) -> float:
    """Estimate it for fair bits from histograms, which does not trust the LLRs' scale."""
    scale = math.asinh(2 * _REACH)
    place = (2 * llr.clamp(-_REACH, _REACH)).asinh() / scale
    cells = ((place + 1) * (_BINS - 1) / 2).round().long() + _BINS * bits.long()
    counts = torch.bincount(cells.flatten(), minlength=2 * _BINS).view(2, _BINS).double()
    given = counts / counts.sum(1, keepdim=True).clamp(min=1)
    nats = torch.xlogy(given, given / given.mean(0).clamp(min=1e-300)).sum() / 2
    return float(nats) / math.log(2)


@functools.cache
def _j_function() -> tuple[np.ndarray, np.ndarray]:
    """Return LLR means, and the information in N(μ, 2μ) at each."""
    means = np.linspace(0, 10, 1001) ** 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(161)
    llr = means[:, None] + np.sqrt(2 * means)[:, None] * nodes
    return means, 1 - np.logaddexp(0, -llr) @ weights / weights.sum() / math.log(2)


def llr_mean(information: float) -> float:
    """Return μ of the consistent Gaussian LLRs that carry `information` bits."""
    means, carried = _j_function()
    return _MAX_MEAN if information >= 1 else float(np.interp(information, carried, means))


def gaussian_llr(
    bits: Tensor, information: float, generator: torch.Generator | None, eta: float = 2.0
) -> Tensor:
    """Draw LLRs ~ N(±μ, η·μ) for `bits`. They are consistent for η = 2."""
    mean = llr_mean(information)
    noise = torch.randn(bits.shape, generator=generator, dtype=torch.float32, device=bits.device)
    return mean * (1 - 2 * bits.float()) + math.sqrt(eta * mean) * noise
