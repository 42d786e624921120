"""Draws a learned predictor against the table, over the plane of ve and vp."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import nn

from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.prediction import ep_variance
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor
from torchdfe.report import style

_LEVELS = [0.003, 0.01, 0.03, 0.1, 0.3, 0.6]


@torch.no_grad()
def draw_plane(
    constellation: Constellation,
    predictor: nn.Module,
    iterations: tuple[int, ...] = (1, 4),
    noise_var: float = 0.02,
    dpi: int = 130,
) -> Figure:
    """Return contours of the predicted EP variance, one panel for each turbo iteration."""
    device = constellation.points.device
    decibels, priors = torch.linspace(-20, 10, 61), torch.linspace(0.01, 1, 50)
    prior_var, equalized_var = torch.cartesian_prod(priors, 10 ** (decibels / 10)).to(device).T
    llr = prior_var.new_zeros(len(prior_var), 1, constellation.bits_per_symbol)
    figure, axes = style.panels(1, len(iterations), sharey=True)
    figure.set_dpi(dpi)
    models: list[tuple[str, nn.Module, Any, str]] = [
        ("analytic, symbol-wise", SymbolPredictor(constellation), "--", "0.4"),
        ("learned", predictor, "-", "#0072B2"),
    ]
    for axis, iteration in zip(axes, iterations, strict=True):
        noise = torch.full_like(prior_var, noise_var)
        statistics = BlockStatistics(prior_var, llr, noise, prior_var, iteration, 0)
        for label, model, dash, colour in models:
            variance = ep_variance(model(equalized_var, statistics), equalized_var)
            surface = variance.view(len(priors), -1).cpu()
            lines = axis.contour(decibels, priors, surface, _LEVELS, colors=colour, linestyles=dash)
            axis.plot([], [], color=colour, linestyle=dash, label=label)
        axis.clabel(lines, fmt="%g", fontsize=8)  # once: the pairs lie close together
        axis.set(xlabel="equalizer's variance $v_e$ (dB)", title=f"iteration {iteration}")
    axes[0].set_ylabel("prior variance $v_p$")
    figure.suptitle(f"Predicted feedback variance $v_c$ at σ² = {noise_var:.2g}", fontsize=11)
    style.legend_below(figure, axes)
    return figure
