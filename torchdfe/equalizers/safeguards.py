"""What keeps the IV DFE sound far from the paper's link: dense points, and high SNR."""

import torch
from torch import Tensor

from torchdfe.calibration.tuning import PAPER_BETA
from torchdfe.equalizers.static_filters import Model, StaticFilters
from torchdfe.ops.definitions.metrics import squared
from torchdfe.ops.definitions.prediction import ep_variance, posterior_variance

_MAX_FLOORED_GAIN = 4.0
# Set by trial, from BPSK to 256-QAM on the Proakis, Rayleigh and measured channels.
_LEAST_MARGIN, _MARGIN_WEIGHT, _SAFE_MARGIN, _AMPLE_MARGIN = 8.0, 30.0, 16.0, 22.0


def window_widening(spacing: float) -> int:
    """Return the factor on the paper's window for points whose least squared distance is given.

    A short window leaves interference that sparse points do not notice, and dense ones do.
    """
    return 1 if spacing > 0.3 else 2 if spacing > 0.05 else 3


@torch.no_grad()
def decisions_are_safe(model: Model, spacing: float | Tensor) -> Tensor:
    """Find the blocks [B] in which the filters should take the feedback to be perfect.

    With vc = 0, a first wrong decision has a probability near exp(-margin), for the margin
    d²/(4·ve). Where that is rare, a floor or a pessimistic fixed point only leaves interference
    that no SNR removes. A burst of errors is costly though, so the better the floored filters
    do, the larger the margin must be; and where they make no errors either, they stay. A vc
    between the two is worse than both.
    """
    one = torch.ones_like(model.noise_var)
    perfect, floored = (
        spacing / (4 * model.design(vc * one, one).equalized_var) for vc in (0.0, PAPER_BETA)
    )
    needed = (_LEAST_MARGIN + _MARGIN_WEIGHT * floored).clamp(max=_SAFE_MARGIN)
    return (perfect > needed) & (floored < _AMPLE_MARGIN)


def ep_gain(predicted: Tensor, floored: Tensor, filters: StaticFilters, parts: int) -> Tensor:
    """Return vc/ve, but let the floor β raise it only as far as the loop stays stable.

    While decisions are right, an error in xe comes back times the gain and the causal taps. At
    high SNR the floor can put vc far above ve, and that echo would grow from symbol to symbol.
    """
    # Not `abs`, whose gradient overflows at the denormal taps that a sparse channel gives.
    powers = squared(filters.causal) + 1e-20
    # The sum of the magnitudes bounds the echo, but is so strict that it would alter sound loops.
    echo = torch.maximum((powers.sum(1) + 1e-20).sqrt(), powers.sqrt().sum(1) / 2)
    stable = echo.clamp(min=1 / _MAX_FLOORED_GAIN).reciprocal()
    variance = filters.equalized_var / parts
    return torch.maximum(predicted / variance, torch.minimum(floored / variance, stable))


def for_real_points(posterior_var: Tensor, equalized_var: Tensor) -> Tensor:
    """A user's predictor may return any γ below ve, but real points have one below ve/2.

    A larger one is replaced by the γ that gives the EP variance which it stood for.
    """
    along = equalized_var / 2
    meant = posterior_variance(ep_variance(posterior_var, equalized_var), along)
    return posterior_var.where(posterior_var < along, meant)
