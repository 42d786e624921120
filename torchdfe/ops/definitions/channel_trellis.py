"""The BCJR algorithm on the trellis of a channel.

Branch r of the M^L holds L symbols as digits, the newest on top: it leaves state r % S and
enters state r // M. Known zeros outside the block are symbols whose taps are switched off.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.arithmetic import squared


def branch_metrics(
    samples: Tensor, taps: Tensor, noise_var: Tensor, points: Tensor, k: int
) -> Tensor:
    """Return -|y[k] - the branch's noiseless sample|² / σ², as [B, M^L].

    `taps` is [B, 1 or K+L-1, L]: those of all samples, or of each.
    """
    length, taps = taps.shape[2], taps[:, min(k, taps.shape[1] - 1)]
    size, error = samples.shape[1] - length + 1, samples[:, k, None]
    for delay in range(length):
        term = taps[:, delay, None] * points * (1.0 if 0 <= k - delay < size else 0.0)
        error = (error[:, :, None] - term[:, None]).flatten(1)
    return -squared(error) / noise_var[:, None]


def channel_trellis(
    samples: Tensor, taps: Tensor, noise_var: Tensor, priors: Tensor, points: Tensor
) -> Tensor:
    """Return each point's extrinsic log-likelihood [B, K, M], the best of which is 0.

    `priors` [B, K, M] are log-probabilities up to a constant. There are at least two taps.
    """
    (blocks, size, count), length = priors.shape, taps.shape[2]
    states = count ** (length - 1)
    priors = pad(priors, (0, 0, 0, length - 1))

    def branches(k: int) -> Tensor:
        return branch_metrics(samples, taps, noise_var, points, k)

    # Each α is kept without its newest symbol's prior, so that the output is extrinsic.
    alpha, alphas = priors.new_zeros(blocks, states), []
    for k in range(size):
        paths = branches(k).view(blocks, count, states) + alpha[:, None]
        alphas.append(_normalized(paths.view(blocks, states, count).logsumexp(2)))
        alpha = (alphas[-1].view(blocks, count, -1) + priors[:, k, :, None]).flatten(1)

    beta, likelihoods = torch.zeros_like(alpha), []
    for k in range(size + length - 2, 0, -1):
        paths = branches(k).view(blocks, states, count) + beta[:, :, None]
        beta = _normalized((paths.view(blocks, count, states) + priors[:, k, :, None]).logsumexp(1))
        if k <= size:
            joint = (alphas[k - 1] + beta).view(blocks, count, -1)
            likelihoods.append(joint.logsumexp(2))
    stacked = torch.stack(likelihoods[::-1], dim=1)
    return stacked - stacked.amax(2, keepdim=True)


def _normalized(metrics: Tensor) -> Tensor:
    return metrics - metrics.detach().amax(1, keepdim=True)


def outputs(samples: Tensor, taps: Tensor, noise_var: Tensor, priors: Tensor, *_: object) -> Tensor:
    return priors.new_empty(priors.shape)
