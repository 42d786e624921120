"""The decision feedback loop."""

import torch
from torch import Tensor

from torchdfe.ops.definitions.metrics import (
    bit_metrics,
    distance_metrics,
    label_bits,
    label_metrics,
    moments,
)

# With a large gain the loop can be unstable. A bound on each
# part of the feedback keeps such a block finite. Sound feedback of unit power stays well inside.
FEEDBACK_LIMIT = 16.0


def feedback(
    filtered: Tensor,
    causal: Tensor,
    variance: Tensor,
    gain: Tensor,
    prior_llr: Tensor,
    points: Tensor,
    hard: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Cancel past symbols one at a time. Return xe, the feedback and γ, each [B, K].

        xe[k] = filtered[k] - causalᴴ · feedback[k-P … k-1]
        μ[k], γ[k] = the posterior mean and variance, given xe[k], `variance` and the prior
        feedback[k] = μ[k] + (μ[k] - xe[k]) · gain, clipped

    `filtered` is [B, K], `causal` [B, P], `prior_llr` [B, K, Q]; `variance` (ve) and `gain`
    (0 for APP, vc/ve for EP) are [B]. With `hard`, μ is the likeliest point and γ is 0.
    """
    priors = label_metrics(bit_metrics(prior_llr.permute(2, 1, 0)), label_bits(points))
    weights = causal.T.conj().resolve_conj().contiguous()
    past = torch.zeros_like(weights)
    estimates, fed_back, posterior_vars = [], [], []
    for sample, prior in zip(filtered.T.contiguous(), priors.unbind(1), strict=True):
        estimate = sample - (weights * past).sum(0)
        metrics = distance_metrics(estimate, variance, points) + prior
        if hard:
            mean, posterior_var = points[metrics.argmax(0)], torch.zeros_like(variance)
        else:
            mean, posterior_var = moments(metrics, points)
        parts = torch.view_as_real(mean + (mean - estimate) * gain)
        symbol = torch.view_as_complex(parts.clamp(-FEEDBACK_LIMIT, FEEDBACK_LIMIT))
        past = torch.cat([past, symbol[None]])[1:]
        estimates.append(estimate)
        fed_back.append(symbol)
        posterior_vars.append(posterior_var)
    return torch.stack(estimates, 1), torch.stack(fed_back, 1), torch.stack(posterior_vars, 1)


def outputs(
    filtered: Tensor, causal: Tensor, variance: Tensor, *_: object
) -> tuple[Tensor, Tensor, Tensor]:
    shape = filtered.shape
    return filtered.new_empty(*shape), filtered.new_empty(*shape), variance.new_empty(*shape)
