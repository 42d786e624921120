"""Whitening and search, in the form that suits the points: complex, real, or one axis at a time."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops

# Below this, single precision cannot tell what the samples add to a Gaussian.
_LEAST_SNR = 1e-5


class Received(NamedTuple):
    """R branches y[r, n] = Σ_l h[r, n, l]·x[n-l] + w[r, n]. An axis of size 1 is constant."""

    samples: Tensor  #: [B, R, K+L-1]
    taps: Tensor  #: [B, R, 1 or K+L-1, L]
    noise_var: Tensor  #: [B, R, 1 or K+L-1]

    def backwards(self) -> "Received":
        return Received(self.samples.flip(2), self.taps.flip(2, 3), self.noise_var.flip(2))


class Beliefs(NamedTuple):
    """What is known of the symbols before a search."""

    means: Tensor  #: of the Gaussians that look ahead, [B, K]
    variances: Tensor  #: likewise, [B, K]
    llr: Tensor  #: the true priors, [B, K, Q]


class Pruning(NamedTuple):
    survivors: int
    weight: Tensor  #: ln β of a pruned branch, [B]
    limit: float  #: on the size of the LLRs


class Found(NamedTuple):
    llr: Tensor  #: extrinsic, [B, K, Q]
    symbols: Tensor  #: the DFE's unbiased output, with the survivors as its feedback, [B, K]
    variance: Tensor  #: the mean that the filters expect of its errors, [B]
    pruning_loss: Tensor  #: the mean of -ln of the posterior share that a step kept, [B]


def search(received: Received, beliefs: Beliefs, points: Tensor, pruning: Pruning) -> Found:
    """Extend the survivors by whole symbols."""
    filters = ops.whiten(*received, beliefs.means, beliefs.variances)
    llr, estimates, pruning_loss = ops.list_search(
        *filters, *beliefs, pruning.weight, points, pruning.survivors, pruning.limit
    )
    return Found(llr, *_unbiased(estimates, filters[2], beliefs), pruning_loss.mean(1))


def search_line(
    received: Received, beliefs: Beliefs, points: Tensor, pruning: Pruning, axis: complex
) -> Found:
    """For points along `axis`. The samples' two parts are two branches with real symbols."""
    parts = received.samples, received.taps * axis
    samples, taps = (torch.cat([x.real, x.imag], dim=1) for x in parts)
    received = Received(samples, taps, received.noise_var.repeat(1, 2, 1))
    # A real Gaussian's exponent has twice the variance below it.
    beliefs = Beliefs((beliefs.means / axis).real, 2 * beliefs.variances, beliefs.llr)
    found = search(received, beliefs, (points / axis).real, pruning)
    return found._replace(symbols=found.symbols * axis)


def search_axes(received: Received, beliefs: Beliefs, points: Tensor, pruning: Pruning) -> Found:
    """For square QAM. A symbol is two steps of √M branches: its real part, then its imaginary."""
    filtered, causal, precision = ops.whiten(*received, beliefs.means, beliefs.variances)
    # The past is listed newest first: Im x[k-1], Re x[k-1], Im x[k-2] and so on.
    across = torch.stack([-causal.imag, causal.real], dim=3).flatten(2)
    up = torch.view_as_real(causal).flatten(2)
    causal = torch.stack([pad(across, (0, 1)), pad(up, (1, 0))], dim=2).flatten(1, 2)
    # Even bits label the real axis, and odd bits the imaginary one, with the same levels.
    bits = beliefs.llr.shape[2] // 2
    levels = points.view([2] * 2 * bits)[(slice(None), 0) * bits].real.flatten()
    llr, estimates, pruning_loss = ops.list_search(
        torch.view_as_real(filtered).flatten(1),
        causal,
        precision.repeat_interleave(2, dim=1),
        torch.view_as_real(beliefs.means).flatten(1),
        beliefs.variances.repeat_interleave(2, dim=1),
        beliefs.llr.unflatten(2, (bits, 2)).mT.flatten(1, 2),
        pruning.weight,
        levels,
        pruning.survivors,
        pruning.limit,
    )
    return Found(
        llr.unflatten(1, (filtered.shape[1], 2)).mT.flatten(2),
        *_unbiased(torch.complex(estimates[:, 0::2], estimates[:, 1::2]), precision, beliefs),
        2 * pruning_loss.mean(1),
    )


def _unbiased(estimates: Tensor, precision: Tensor, beliefs: Beliefs) -> tuple[Tensor, Tensor]:
    """Divide a symbol's own Gaussian out of its estimate. Return it and its mean variance."""
    gain = (precision * beliefs.variances - 1).clamp(min=_LEAST_SNR).reciprocal()
    symbols = estimates.addcmul(estimates - beliefs.means, gain)
    return symbols, (beliefs.variances * gain).mean(1)
