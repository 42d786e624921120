"""The BCJR algorithm over N survivors, behind the filters of `whiten`.

A branch extends a survivor, whose estimate of symbol k is e = u[k] - Σ_l U[k, k-l]·x[k-l], by the
point x. Its metric divides the Gaussian of the filters out again, and puts the true prior in:

    -D[k]·|e - x|² + |x - xa[k]|²/v[k] + ln P(x).

Branch m·N + n extends survivor n by point m. Keeping that order keeps the survivors sorted by
their symbols, newest first, so those whose branches merge are neighbours.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.definitions.demap import extrinsic_llr
from torchdfe.ops.definitions.ldpc import added
from torchdfe.ops.definitions.metrics import IMPOSSIBLE, bit_metrics, label_bits, label_metrics


class _Step(NamedTuple):
    alpha: Tensor  #: of the survivors that enter the step, [B, N]
    estimates: Tensor  #: e, [B, N]
    branches: Tensor  #: their metrics without ln P(x), [B, M, N]
    leaders: Tensor  #: the last of the survivors that each one merges with, [B, M, N]
    chosen: Tensor  #: the branches that survive, [B, N]
    kept: Tensor  #: the log of their weight, [B]


def list_search(
    filtered: Tensor,
    causal: Tensor,
    precision: Tensor,
    means: Tensor,
    variances: Tensor,
    prior_llr: Tensor,
    pruned: Tensor,
    points: Tensor,
    survivors: int,
    limit: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return extrinsic LLRs [B, K, Q], the posterior mean of e [B, K], and the pruning loss [B, K].

    That loss is -ln of the posterior share of the branches kept: 0 where nothing is pruned.

    Args:
        filtered: u [B, K], from `whiten`.
        causal: U [B, K, L-1], likewise.
        precision: D [B, K], likewise.
        means: xa [B, K], as `whiten` got them.
        variances: v [B, 1] or [B, K], likewise.
        prior_llr: [B, K, Q].
        pruned: ln β of a pruned branch [B], where the mean β of those kept is 1.
        points: [M]; real if `filtered` is.
        survivors: N.
        limit: The LLRs are clipped to ± this, which is at most `OUTPUT_LIMIT`.
    """
    bits, metrics = label_bits(points), bit_metrics(prior_llr.movedim(-1, 0))
    priors = label_metrics(metrics, bits).movedim(0, -1)[..., None].unbind(1)
    gaussians = _power(points - means[..., None]) / variances[..., None]

    # Spare places hold impossible copies of a survivor.
    alpha = pad(torch.zeros_like(pruned)[:, None], (0, survivors - 1), value=IMPOSSIBLE)
    history, steps = causal.new_zeros(len(causal), survivors, causal.shape[2]), []
    by_symbol = (x.unbind(1) for x in (filtered, causal, precision, gaussians))
    for u, taps, weight, gaussian, prior in zip(*by_symbol, priors, strict=True):
        estimates = u[:, None] - (history * taps[:, None]).sum(2)
        distances = _power(estimates[:, None] - points[:, None])
        branches = gaussian[..., None] - weight[:, None, None] * distances
        leaders = _leaders(history)[:, None].expand_as(branches)
        scores = (_merge(alpha[:, None] + branches, leaders) + prior).flatten(1)
        chosen = scores.argsort(dim=1, descending=True, stable=True)[:, :survivors].sort().values
        scores = scores.gather(1, chosen)
        steps.append(_Step(alpha, estimates, branches, leaders, chosen, scores.logsumexp(1)))
        alpha = scores.log_softmax(1)
        parents = history.gather(1, (chosen % survivors)[..., None].expand_as(history))
        history = torch.cat([points[chosen // survivors, None], parents], dim=2)[..., :-1]

    beta, found = torch.zeros_like(alpha), []
    for step, prior in zip(steps[::-1], priors[::-1], strict=True):
        ahead = pruned[:, None].expand(-1, len(points) * survivors).scatter(1, step.chosen, beta)
        onward = step.branches + ahead.view_as(step.branches).gather(2, step.leaders)
        likelihoods = (step.alpha[:, None] + onward).logsumexp(2)
        beta = (onward + prior).logsumexp(1)
        joint = step.alpha + beta
        total = joint.logsumexp(1)
        beta = beta - total[:, None]
        found.append((likelihoods, (joint.softmax(1) * step.estimates).sum(1), total - step.kept))
    likelihoods, estimates, pruning_loss = (
        torch.stack(x[::-1], dim=1) for x in zip(*found, strict=True)
    )
    llr = extrinsic_llr(likelihoods.movedim(-1, 0), metrics, bits, False)
    return llr.clamp(-limit, limit), estimates, pruning_loss


def _power(values: Tensor) -> Tensor:
    return (values * values.conj()).real


def _leaders(history: Tensor) -> Tensor:
    """For each survivor [B, N], the last one that differs from it only in the oldest symbol."""
    count = history.shape[1]
    ends = pad((history[:, 1:, :-1] != history[:, :-1, :-1]).any(2), (0, 1), value=True)
    places = torch.where(ends, torch.arange(count, device=history.device), count)
    return places.flip(1).cummin(1).values.flip(1)


def _merge(paths: Tensor, leaders: Tensor) -> Tensor:
    """Add up the weights of paths [B, M, N] at their leaders. The others become impossible."""
    top = torch.full_like(paths, IMPOSSIBLE).scatter_reduce(2, leaders, paths.detach(), "amax")
    weights = (paths - top.gather(2, leaders)).exp()
    firsts = torch.arange(0, paths.numel(), paths.shape[2], device=paths.device)
    places, flat = (leaders + firsts.view(*paths.shape[:2], 1)).flatten(), weights.reshape(1, -1)
    total = added(torch.zeros_like(flat), places, flat).view(paths.shape)
    return top + torch.where(total > 0, total, 1).log()


def outputs(
    filtered: Tensor,
    causal: Tensor,
    precision: Tensor,
    means: Tensor,
    variances: Tensor,
    prior_llr: Tensor,
    *_: object,
) -> tuple[Tensor, Tensor, Tensor]:
    llr, estimates, pruning_loss = (x.new_empty(x.shape) for x in (prior_llr, filtered, precision))
    return llr, estimates, pruning_loss
