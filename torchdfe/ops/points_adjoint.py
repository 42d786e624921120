"""The gradient of trainable points, for the kernels of any backend.

Given the kernels' other gradients, each symbol adds to it on its own, even in the feedback loop.
So it is a few products of matrices over all N = B·K symbols. Each function takes the kernels'
gradients of the inputs, and then what their `backward` takes.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.arithmetic import squared
from torchdfe.ops.definitions.feedback import FEEDBACK_LIMIT
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT, bit_metrics, label_bits

_NEGLIGIBLE = -40.0  # a metric below the best; lower ones would lead to slow denormal numbers
Tensors = Sequence[Tensor]


def soft_map(_: Tensors, gradients: Tensors, results: Tensors, llr: Tensor, x: Tensor) -> Tensor:
    weights, total = _weights(_labels(x) @ _priors(llr), False)
    return _through_moments(weights, total, x, results[0], *gradients)


def demap(_: Tensors, gradients: Tensors, results: Tensors, *inputs: Any) -> Tensor:
    symbols, variance, prior_llr, points, max_log = inputs
    seen, bits = _seen(symbols, variance), prior_llr.shape[2]
    known, rows = torch.cat([seen, _priors(prior_llr)]), _rows(points)
    orders = label_bits(points).T.argsort(stable=True)  # for each bit, its zeros first
    llr_bar = gradients[0].where(results[0].abs() < OUTPUT_LIMIT, 0).reshape(-1, bits).T
    sums = seen.new_zeros(len(points), 3)
    for q, order in enumerate(orders):
        others = rows[order]
        others[:, 3 + q :: bits] = 0  # a bit's own prior is left out
        weights, total = _weights((others @ known).unflatten(0, (2, -1)), max_log)
        pulls = torch.stack([llr_bar[q], -llr_bar[q]])[:, None] / total * seen
        sums[order] += (weights @ pulls.mT).flatten(0, 1)
    return _through_distances(sums, points)


def feedback(found: Tensors, gradients: Tensors, results: Tensors, *inputs: Any) -> Tensor:
    """This serves `stretched_feedback` too."""
    _, causal, variance, gain, prior_llr, points, hard, *stretch = inputs
    (symbols, fed_back, _), (size, reach) = results, (prior_llr.shape[1], causal.shape[-1])
    causal, variance, gain = (
        x[:, :, None].expand(-1, -1, *stretch, *x.shape[2:]).flatten(1, 2)[:, :size]
        if stretch
        else x[:, None]
        for x in (causal, variance, gain)
    )
    # What is fed back also reaches the later xe, whose gradient is that of `filtered`.
    fed_bar = pad(gradients[1], (reach, 0)).clone()
    for j in range(reach):
        fed_bar[:, j : j + size].addcmul_(causal[..., j], found[0], value=-1)
    is_free = torch.view_as_real(fed_back).abs() < FEEDBACK_LIMIT
    parts = torch.view_as_real(fed_bar[:, reach:].resolve_conj()) * is_free * (1 + gain)[..., None]
    mean_bar = torch.complex(*parts.unbind(2))
    return _of_posterior(symbols, variance, prior_llr, points, hard, mean_bar, gradients[2])


def posterior(_: Tensors, gradients: Tensors, results: Tensors, *inputs: Any) -> Tensor:
    symbols, variance, prior_llr, points = inputs
    return _of_posterior(symbols, variance[:, None], prior_llr, points, False, *gradients)


def _of_posterior(
    symbols: Tensor, variance: Tensor, llr: Tensor, points: Tensor, hard: bool, *bars: Tensor
) -> Tensor:
    seen, rows = _seen(symbols, variance), _rows(points)
    weights, total = _weights(rows @ torch.cat([seen, _priors(llr)]), hard)
    moments = rows[:, :3].T @ weights / total  # of 2·Re x, 2·Im x and -|x|²
    mean = torch.complex(moments[0], moments[1]) / 2
    mean_bar, variance_bar = (x.flatten() for x in bars)
    direct = _through_moments(weights, total, points, mean, mean_bar, variance_bar * (not hard))
    if hard:
        return direct
    # A metric's gradient is its probability, times a form in these three less that form's mean.
    slope = mean_bar / 2 - variance_bar * mean
    form = torch.stack([slope.real, slope.imag, -variance_bar])
    weights *= (rows[:, :3] @ form).sub_((form * moments).sum(0))
    return direct + _through_distances(weights @ (seen / total).T, points)


def _seen(symbols: Tensor, variance: Tensor) -> Tensor:
    """Return Re xe, Im xe and 1, each over ve: [3, N]."""
    precision = variance.reciprocal().expand(symbols.shape)
    return torch.stack([symbols.real * precision, symbols.imag * precision, precision]).flatten(1)


def _priors(llr: Tensor) -> Tensor:
    return bit_metrics(llr.movedim(-1, 0).contiguous()).flatten(1)


def _labels(points: Tensor) -> Tensor:
    bits = label_bits(points).to(points.real.dtype)
    return torch.cat([1 - bits, bits], dim=1)


def _rows(points: Tensor) -> Tensor:
    """Return the matrix [M, 3+2Q] that turns what is seen, and the priors, into metrics."""
    distances = torch.stack([2 * points.real, 2 * points.imag, -squared(points)], dim=1)
    return torch.cat([distances, _labels(points)], dim=1)


def _weights(metrics: Tensor, hard: bool) -> tuple[Tensor, Tensor]:
    """Turn metrics [..., M, N] into unscaled probabilities in place. Return their sums too."""
    metrics -= metrics.amax(-2, keepdim=True)
    weights = metrics.eq_(0) if hard else metrics.clamp_(min=_NEGLIGIBLE).exp_()
    return weights, weights.sum(-2, keepdim=True)


def _through_moments(weights: Tensor, total: Tensor, points: Tensor, *moments: Tensor) -> Tensor:
    """Return the gradient at fixed probabilities, from the mean and the gradients of μ and γ."""
    mean, mean_bar, variance_bar = (x.flatten() for x in moments)
    pull = mean_bar - 2 * variance_bar * mean
    sums = weights @ (torch.stack([pull.real, pull.imag, variance_bar]) / total).T
    return torch.complex(sums[:, 0], sums[:, 1]) + 2 * points * sums[:, 2]


def _through_distances(sums: Tensor, points: Tensor) -> Tensor:
    """`sums` [M, 3] are those of the metrics' gradients times what is seen."""
    return 2 * (torch.complex(sums[:, 0], sums[:, 1]) - points * sums[:, 2])
