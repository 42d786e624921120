"""The exact equalizers, which design a new filter for every symbol."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.definitions.filters import solve
from torchdfe.ops.definitions.metrics import (
    bit_metrics,
    distance_metrics,
    label_bits,
    label_metrics,
    moments,
)

FEEDBACKS = ("prior", "app", "ep")


def time_varying(
    samples: Tensor,
    taps: Tensor,
    noise_var: Tensor,
    prior_llr: Tensor,
    points: Tensor,
    before: int,
    after: int,
    stride: int,
    feedback: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return xe, ve, the feedback and its variance, each [B, K]. All inputs are double precision.

    Past symbols are cancelled by the `feedback`: their prior (a linear equalizer), their
    posterior, or its Gaussian division by the equalizer's message where that has a variance.
    There are R = `stride` samples to a symbol. `taps` [B, 1 or K, R·L] holds the response to all
    symbols, or to each. Real ones stand for real `points`.
    """
    span, real, size = taps.shape[2], not taps.is_complex(), prior_llr.shape[1]
    own, window = before + span // stride - 1, stride * (before + 1 + after)
    # Column m of a window's H belongs to the symbol m - own places on, and starts in row R·(m-L+1).
    responses = pad(taps.expand(-1, size, -1), (window, window, own, after))
    columns = torch.arange(own + 1 + after, device=taps.device)
    places = (
        window + span + torch.arange(window, device=taps.device)[:, None] - stride * (columns + 1)
    )

    def moments_of(metrics: Tensor) -> tuple[Tensor, Tensor]:
        mean, spread = moments(metrics, points)
        return mean.real if real else mean, spread

    noise = torch.diag_embed(noise_var[:, None].expand(-1, window))
    priors = label_metrics(bit_metrics(prior_llr.movedim(-1, 0)), label_bits(points))
    # Outside the block, symbols are known zeros and samples count as 0.
    prior_means, prior_vars = (pad(x, (0, after)) for x in moments_of(priors))
    samples = pad(samples, (stride * before, stride * after))
    past_means, past_vars = taps.new_zeros(len(taps), own), noise_var.new_zeros(len(taps), own)
    steps = []
    for k in range(size):
        matrix = responses[:, k + columns, places]
        column = matrix[:, :, own]
        future = slice(k + 1, k + 1 + after)
        means = torch.cat([pad(past_means, (0, 1)), prior_means[:, future]], dim=1)
        variances = torch.cat([pad(past_vars, (0, 1)), prior_vars[:, future]], dim=1)
        covariance = (matrix * variances[:, None]) @ matrix.mH + noise
        solved = solve(covariance, column[..., None])[..., 0]
        residual = samples.narrow(1, stride * k, window) - (matrix * means[:, None]).sum(2)
        variance = (column.conj() * solved).sum(1).real.reciprocal()
        estimate = (solved.conj() * residual).sum(1) * variance

        mean, spread = prior_means[:, k], prior_vars[:, k]
        if feedback != "prior":
            metrics = distance_metrics(estimate + 0j, (1 + real) * variance, points)
            mean, spread = moments_of(metrics + priors[:, :, k])
        if feedback == "ep":
            # Where γ ≥ ve the gain is 0, which leaves the posterior as it is.
            valid = spread < variance
            gain = torch.where(valid, spread, 0) / torch.where(valid, variance - spread, 1)
            mean, spread = mean + (mean - estimate) * gain, spread * (1 + gain)
        past_means = torch.cat([past_means, mean[:, None]], dim=1)[:, 1:]
        past_vars = torch.cat([past_vars, spread[:, None]], dim=1)[:, 1:]
        steps.append((estimate, variance, mean, spread))
    xe, ve, xd, vd = (torch.stack(values, dim=1) for values in zip(*steps, strict=True))
    return xe, ve, xd, vd


def outputs(
    samples: Tensor, taps: Tensor, noise_var: Tensor, prior_llr: Tensor, *_: object
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    xe, ve, xd, vd = (like.new_empty(prior_llr.shape[:2]) for like in (samples, noise_var) * 2)
    return xe, ve, xd, vd
