"""The prediction of the feedback variance: both forms of φ_DEM, and the fixed-point steps."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchdfe.ops.definitions.filters import filters
from torchdfe.ops.definitions.perceptron import of_case, perceptron

VARIANCE_DB = (-50.0, 30.0)  # of a table's first and last row
LOG_LOW, LOG_HIGH = (db * math.log(10) / 10 for db in VARIANCE_DB)
# The table's EP variance never exceeds va. Training may find that it should.
MAX_SHARE = 2.0
MARGIN = 1e-4  # by which γ/ve stays below 1
WEAK_PRIORS = 0.5  # the va above which the feedback is not expected to be perfect
HEADROOM, LEAST_HEADROOM = 1.1, 0.1  # see `of_priors`
TINY = 1e-20  # under a square root, to keep its gradient finite


def ep_variance(posterior_var: Tensor, equalized_var: Tensor) -> Tensor:
    """The Gaussian division γ·ve/(ve - γ), kept finite should a predictor let γ reach ve."""
    return posterior_var / (1 - posterior_var / equalized_var).clamp(min=MARGIN)


def posterior_variance(extrinsic_var: Tensor, equalized_var: Tensor) -> Tensor:
    """The inverse of `ep_variance`."""
    return equalized_var * (extrinsic_var / (extrinsic_var + equalized_var)).clamp(max=1 - MARGIN)


def interpolate(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """Read `table` bilinearly at coordinates from 0 to 1; beyond them it is flat."""
    # Not `grid_sample`, which has neither forward-mode nor second derivatives.
    (rows, columns), flat = table.shape, table.flatten()
    (i, down), (j, across) = _cell(row, rows), _cell(column, columns)
    upper, lower = (
        flat[start].lerp(flat[start + 1], across)
        for start in (i * columns + j, (i + 1).clamp(max=rows - 1) * columns + j)
    )
    return upper.lerp(lower, down)


def _cell(coordinate: Tensor, count: int) -> tuple[Tensor, Tensor]:
    place = coordinate.clamp(0, 1) * (count - 1)
    index = place.detach().long().clamp(0, max(count - 2, 0))
    return index, place - index


def table_posterior(equalized_var: Tensor, prior_var: Tensor, table: Tensor) -> Tensor:
    """Return γ from a table of the EP variance as a share of va, by ln ve and sqrt(va)."""
    row = (equalized_var.log() - LOG_LOW) / (LOG_HIGH - LOG_LOW)
    share = interpolate(table, row, (prior_var + TINY).sqrt())
    return posterior_variance(share * prior_var, equalized_var)


def of_priors(prior_var: Tensor) -> list[Tensor]:
    """A network takes logs. Its second input resolves weak priors, where the table is steep."""
    return [prior_var, (HEADROOM - prior_var).clamp(min=LEAST_HEADROOM)]


def network_posterior(equalized_var: Tensor, known: list[Tensor], layers: list[Tensor]) -> Tensor:
    """Return γ from a network of ve and the statistics `known`, of which va is the first."""
    logit = perceptron(torch.stack([equalized_var, *known]), *layers)[0]
    return logit_posterior(logit, equalized_var, known[0])


def logit_posterior(logit: Tensor, equalized_var: Tensor, prior_var: Tensor) -> Tensor:
    """Return γ for a network's output: valid, whatever that is."""
    return posterior_variance(MAX_SHARE * logit.sigmoid() * prior_var, equalized_var)


def first_guess(prior_var: Tensor, noise_var: Tensor) -> Tensor:
    """Return the vc from which the steps start, for va and σ²/‖h‖²."""
    return torch.where(prior_var > WEAK_PRIORS, noise_var.sqrt().clamp(max=1), 0)


def iterate(
    equalizer: Callable[[Tensor], Tensor],
    demapper: Callable[[Tensor], Tensor],
    start: Tensor,
    prior_var: Tensor,
    steps: int,
    ep: bool,
    real: bool,
) -> Tensor:
    """Return vc [B] after `steps` rounds of ve = φ_REC(vc) and γ = φ_DEM(ve).

    With `real` symbols only ve/2 lies along the points, and γ may come close to that.
    """
    feedback_var = start
    for _ in range(steps):
        equalized_var = equalizer(feedback_var)
        feedback_var = demapper(equalized_var)
        if ep and real:
            feedback_var = ep_variance(feedback_var, equalized_var / 2)
            feedback_var = torch.minimum(feedback_var, MAX_SHARE * prior_var)
        elif ep:
            feedback_var = ep_variance(feedback_var, equalized_var)
    return feedback_var


def prediction(
    taps: Tensor,
    noise_var: Tensor,
    prior_var: Tensor,
    relative_noise: Tensor,
    future_var: Tensor,
    model: Tensor,
    hidden_bias: Tensor | None,
    output_weight: Tensor | None,
    output_bias: Tensor | None,
    case: int,
    before: int,
    after: int,
    stride: int,
    steps: int,
    ep: bool,
) -> Tensor:
    """Return vc [B] for a built-in predictor: the table `model`, or the network that it begins.

    `relative_noise` is σ²/‖h‖², and `case` picks the network's biases. Real `taps` stand for real
    symbols, whose variances count twice: see `equalizers.filters.design`.
    """
    real = not taps.is_complex()

    def equalizer(feedback_var: Tensor) -> Tensor:
        variances = (1 + real) * feedback_var, (1 + real) * future_var
        return filters(taps, noise_var, *variances, before, after, stride)[2]

    demapper = partial(table_posterior, prior_var=prior_var, table=model)
    if hidden_bias is not None and output_weight is not None and output_bias is not None:
        layers = of_case(model, hidden_bias, output_weight, output_bias, case)
        known = [*of_priors(prior_var), relative_noise, future_var]
        demapper = partial(network_posterior, known=known, layers=layers)
    start = first_guess(prior_var, relative_noise)
    return iterate(equalizer, demapper, start, prior_var, steps, ep, real)


def outputs(taps: Tensor, noise_var: Tensor, *_: object) -> Tensor:
    return noise_var.new_empty(*noise_var.shape)
