"""The predictor interface, and the paper's two look-up tables."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from torchdfe.link.constant import Constant
from torchdfe.link.constellation import Constellation
from torchdfe.receiver.prediction_table import MAX_LLR_MEAN, VARIANCE_DB, prediction_table

_TINY = 1e-20


class BlockStatistics(NamedTuple):
    """What the receiver knows of each block before it equalizes."""

    prior_var: Tensor  #: va, [B]
    prior_llr: Tensor  #: [B, K, Q]
    noise_var: Tensor  #: σ²/‖h‖², [B]
    future_var: Tensor  #: the anti-causal variance: va, until a self-iteration improves it, [B]
    iteration: int
    self_iteration: int


def ep_variance(posterior_var: Tensor, equalized_var: Tensor) -> Tensor:
    """The Gaussian division γ·ve/(ve - γ), kept finite should a predictor let γ reach ve."""
    return posterior_var / (1 - posterior_var / equalized_var).clamp(min=1e-4)


def posterior_variance(extrinsic_var: Tensor, equalized_var: Tensor) -> Tensor:
    """The inverse of `ep_variance`."""
    return equalized_var * (extrinsic_var / (extrinsic_var + equalized_var)).clamp(max=1 - 1e-4)


class SymbolPredictor(nn.Module):
    """φ_DEM, looked up by the mean prior variance.

    Any module is a predictor if it maps ve [B] and `BlockStatistics` to the mean posterior
    variance γ [B] of the symbols, with 0 ≤ γ < ve.
    """

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        points = constellation.table.value(torch.float64)
        self.ratio = Constant(prediction_table(points).ratio.to(points.device))

    def forward(self, equalized_var: Tensor, statistics: BlockStatistics) -> Tensor:
        return self.look_up(equalized_var, statistics.prior_var)

    def look_up(self, equalized_var: Tensor, prior_var: Tensor) -> Tensor:
        """Return γ for ve and va, both [B]."""
        low, high = (db * math.log(10) / 10 for db in VARIANCE_DB)
        row = (equalized_var.log() - low) / (high - low)
        column = (prior_var + _TINY).sqrt()
        extrinsic_var = prior_var * _interpolate(self.ratio.value(row.dtype), row, column)
        return posterior_variance(extrinsic_var, equalized_var)


class BitPredictor(nn.Module):
    """φ_DEM, looked up by the mean μ_p of consistent Gaussian prior LLRs."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        points = constellation.table.value(torch.float64)
        # μ_p fixes va one to one, so both tables are one surface on different axes.
        self.surface = SymbolPredictor(constellation)
        self.log_prior_var = Constant(prediction_table(points).log_prior_var.to(points.device))

    def forward(self, equalized_var: Tensor, statistics: BlockStatistics) -> Tensor:
        llr = statistics.prior_llr.clamp(-1e4, 1e4)
        power = llr.square().mean((1, 2))
        # sqrt(1 + mean L²) - 1, in a form that does not cancel.
        return self.look_up(equalized_var, power / ((1 + power).sqrt() + 1))

    def look_up(self, equalized_var: Tensor, llr_mean: Tensor) -> Tensor:
        """Return γ for ve and μ_p, both [B]."""
        column = (llr_mean / MAX_LLR_MEAN + _TINY).sqrt()
        curve = self.log_prior_var.value(column.dtype)[None]
        prior_var = _interpolate(curve, torch.zeros_like(column), column).exp()
        return self.surface.look_up(equalized_var, prior_var)


def _interpolate(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Read `table` bilinearly at coordinates from 0 to 1; beyond them it is flat."""
    grid = torch.stack([column, row], dim=-1)[None, None] * 2 - 1
    values = grid_sample(table[None, None], grid, padding_mode="border", align_corners=True)
    return values.view(row.shape)
