"""The predictor interface, and the paper's two look-up tables."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import mean_square
from torchdfe.constant import Constant
from torchdfe.link.constellation import Constellation, as_constellation
from torchdfe.ops.definitions.prediction import (
    TINY,
    ep_variance,
    interpolate,
    posterior_variance,
    table_posterior,
)
from torchdfe.prediction.prediction_table import MAX_LLR_MEAN, prediction_table


class BlockStatistics(NamedTuple):
    """What the receiver knows of each block before it equalizes."""

    prior_var: Tensor  #: va, [B]
    prior_llr: Tensor  #: [B, K, Q]
    noise_var: Tensor  #: σ²/‖h‖², [B]
    future_var: Tensor  #: the anti-causal variance: va, until a self-iteration improves it, [B]
    iteration: int
    self_iteration: int


class SymbolPredictor(nn.Module):
    """φ_DEM, looked up by the mean prior variance.

    Any module is a predictor if it maps ve [B] and `BlockStatistics` to the mean posterior
    variance γ [B] of the symbols, with 0 ≤ γ < ve.
    """

    def __init__(self, constellation: Constellation | str) -> None:
        super().__init__()
        points = as_constellation(constellation).table.value(torch.float64).detach()
        self.ratio = Constant(prediction_table(points).ratio.to(points.device))

    def forward(self, equalized_var: Tensor, statistics: BlockStatistics) -> Tensor:
        return self.look_up(equalized_var, statistics.prior_var)

    def look_up(self, equalized_var: Tensor, prior_var: Tensor) -> Tensor:
        """Return γ for ve and va, both [B]."""
        return table_posterior(equalized_var, prior_var, self.ratio.value(prior_var.dtype))

    def operands(self, statistics: BlockStatistics) -> list[Any]:
        """Describe this predictor to `ops.prediction`."""
        no_network, case = [None] * 3, 0  # in place of its further layers
        return [self.ratio.value(statistics.prior_var.dtype), *no_network, case]


class BitPredictor(nn.Module):
    """φ_DEM, looked up by the mean μ_p of consistent Gaussian prior LLRs."""

    def __init__(self, constellation: Constellation | str) -> None:
        super().__init__()
        points = as_constellation(constellation).table.value(torch.float64).detach()
        # μ_p fixes va one to one, so both tables are one surface on different axes.
        self.surface = SymbolPredictor(constellation)
        self.log_prior_var = Constant(prediction_table(points).log_prior_var.to(points.device))

    def forward(self, equalized_var: Tensor, statistics: BlockStatistics) -> Tensor:
        llr = statistics.prior_llr.flatten(1)
        power = mean_square(llr, 1e4)
        # sqrt(1 + mean L²) - 1, in a form that does not cancel.
        return self.look_up(equalized_var, power / ((1 + power).sqrt() + 1))

    def look_up(self, equalized_var: Tensor, llr_mean: Tensor) -> Tensor:
        """Return γ for ve and μ_p, both [B]."""
        column = (llr_mean / MAX_LLR_MEAN + TINY).sqrt()
        curve = self.log_prior_var.value(column.dtype)[None]
        prior_var = interpolate(curve, torch.zeros_like(column), column).exp()
        return self.surface.look_up(equalized_var, prior_var)


def for_real_points(posterior_var: Tensor, equalized_var: Tensor) -> Tensor:
    """A user's predictor may return any γ below ve, but real points have one below ve/2.

    A larger one is replaced by the γ that gives the EP variance which it stood for.
    """
    along = equalized_var / 2
    meant = posterior_variance(ep_variance(posterior_var, equalized_var), along)
    return posterior_var.where(posterior_var < along, meant)
