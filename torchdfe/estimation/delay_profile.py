"""Finds where a channel's energy lies, and the few directions in which its taps move.

Short windows give snapshots of the taps, under a prior with one power for each tap. Those powers
are learned by MacKay's updates, which drive the empty ones to zero. The strong eigenvectors of the
snapshots' covariance are the directions: two paths need two, however many taps they touch.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.estimation.erasures import ERASED
from torchdfe.estimation.soft_pilots import SoftPilots, better_noise, in_chunks

_SNAPSHOT = 64  # samples
_ENOUGH = 32  # snapshots
_LEAST_POWER = 1e-12
_NOTHING = 1e-24  # below it, the powers of taps would be denormal in single precision, and slow
# A direction is kept if its power is this many times a snapshot's error. Noise shows more
# directions in a few snapshots, so those must beat the usual one's error, and by more.
_SIGNIFICANT, _SIGNIFICANT_IN_FEW = 2.0, 3.5


class _Fit(NamedTuple):
    taps: Tensor  #: [rows, snapshots, L]
    powers: Tensor  #: new ones, [rows, L]
    counts: Tensor  #: how often a tap was seen, [rows, L]
    residual: Tensor  #: [rows, snapshots, n]
    fitted_var: Tensor  #: likewise


class Snapshots:
    """The windows that hear a symbol; or the best of each of `most` parts of the frame."""

    def __init__(self, pilots: SoftPilots, most: int | None = None) -> None:
        self.pilots, windows = pilots, pilots.windows(_SNAPSHOT).detach()
        energies, first, stop = squared(windows).sum(2), 0, windows.shape[1]
        if pilots.erased is not None:
            kept = energies * in_chunks(~pilots.erased, _SNAPSHOT).sum(2) / _SNAPSHOT
            if kept.any():
                energies, (first, last) = kept, kept.any(0).nonzero()[[0, -1], 0].tolist()
                stop = last + 1
        energies = energies.sum(0)
        self.used = energies.nonzero()[:, 0]
        self.are_few = most is not None and len(self.used) > most
        if most and self.are_few:
            parts = in_chunks(energies[None, first:stop], -((first - stop) // most))[0]
            starts = first + parts.shape[1] * torch.arange(len(parts), device=parts.device)
            best = starts + parts.argmax(1)
            self.used = best[energies[best] > 0]
        self.symbols = windows[:, self.used]
        self.samples = self._chunks(pilots.samples)

    def first_guess(self, rounds: int) -> tuple[Tensor, Tensor]:
        """Return the taps' powers [rows, L] and σ² [rows], from nothing."""
        rows, length = len(self.samples), self.pilots.length
        powers = self.samples.real.new_full((rows, length), 1 / length)
        noise_var = powers.new_full((rows,), 0.1)
        for _ in range(rounds):
            weights = self._weights(noise_var, powers)
            _, powers, _, residual, fitted_var = self._fit(weights, powers)
            noise_var = better_noise(noise_var, weights, residual, fitted_var)
        return powers, noise_var

    def directions(self, weights: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Return new powers, and F [rows, L, P], such that h = F·(P processes of unit power)."""
        weights = self._chunks(weights)
        energies = squared(self.symbols).unfold(2, self.pilots.length, 1).mean(3)
        precisions = (weights * energies).sum(2).clamp(min=1e-12)
        resolution = precisions.amax(1).reciprocal()
        # A tap that the last pass gave up gets a new chance.
        _, powers, _, residual, _ = self._fit(weights, powers + resolution[:, None] / 4)
        # At high SNR a snapshot's error is mostly the change of the taps within it.
        excess = (weights * (weights * squared(residual) - 1)).sum((1, 2)) / weights.sum((1, 2))
        shrink = 1 / (1 + excess.clamp(min=0))[:, None, None]
        taps, powers, counts, *_ = self._fit(weights * shrink, powers)
        scaled = taps / counts.sqrt()[:, None]
        # Few snapshots cannot show every direction, so a share stays with the single taps.
        share = (1 / counts.amax(1).clamp(min=1) - 1 / _ENOUGH).clamp(min=0)[:, None, None]
        covariance = (1 - share) * (scaled.mT @ scaled.conj()) + share * torch.diag_embed(powers)
        strengths, vectors = torch.linalg.eigh(covariance)
        least = _SIGNIFICANT * resolution
        if self.are_few:
            unerased = precisions.where(precisions * resolution[:, None] > 1e-6, torch.nan)
            least = _SIGNIFICANT_IN_FEW / unerased.nanmedian(1).values
        is_kept = strengths > least[:, None] / shrink[:, 0]
        is_kept[:, -1] = True
        factor = vectors * (strengths.clamp(min=_LEAST_POWER).sqrt() * is_kept)[:, None]
        factor = factor.where(squared(factor) > _NOTHING, 0)
        return powers, factor[..., -int(is_kept.sum(1).max()) :]

    def _weights(self, noise_var: Tensor, powers: Tensor) -> Tensor:
        """The weights of the snapshots alone, for powers [rows, L]."""
        reach, count = powers.shape[1] - 1, self.pilots.samples.shape[1]
        variances = pad(self.pilots.variances, (reach, reach), value=float(self.pilots.surrounded))
        times = self.used[:, None] * _SNAPSHOT + torch.arange(_SNAPSHOT, device=powers.device)
        near = variances.unfold(1, reach + 1, 1)[:, times.clamp(max=count - 1).flatten()]
        unknown = (near.to(powers.dtype) @ powers.flip(1)[..., None]).view(-1, *times.shape)
        weights = (times < count) / (noise_var[:, None, None] + unknown)
        erased = self.pilots.erased
        return weights if erased is None else weights.masked_fill(self._chunks(erased), 1 / ERASED)

    def _chunks(self, values: Tensor) -> Tensor:
        return in_chunks(values.detach(), _SNAPSHOT)[:, self.used]

    def _fit(self, weights: Tensor, powers: Tensor) -> _Fit:
        priors = powers[:, None].expand(-1, len(self.used), -1)
        given = (x.flatten(0, 1) for x in (self.symbols, self.samples, weights, priors))
        taps, errors, *others = (x.unflatten(0, priors.shape[:2]) for x in ops.snapshot(*given))
        counts = (1 - errors / priors).sum(1).clamp(min=1e-12)
        return _Fit(taps, (squared(taps).sum(1) / counts).clamp(_LEAST_POWER, 4.0), counts, *others)
