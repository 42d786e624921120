"""A channel's taps as a linear regression on soft symbols."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.estimation.erasures import ERASED

# Relative to the samples' power.
_LEAST_NOISE = 1e-9
_BAND = 16


class SoftPilots(NamedTuple):
    """y[n] = Σ_l h[n, l]·means[n-l] + noise + what is unknown of the symbols, in each row.

    A row is one branch of one frame, in double precision, with samples of unit power.
    """

    samples: Tensor  #: [rows, n]
    means: Tensor  #: of the symbols, with L-1 zeros on each side, [rows, n+L-1]
    variances: Tensor  #: of the symbols, in any precision, [rows, n-L+1]
    surrounded: bool = False  #: whether unknown symbols of unit power lie past the ends, or zeros
    erased: Tensor | None = None  #: the samples that say nothing, [rows, n]

    @classmethod
    def of(cls, samples: Tensor, means: Tensor, variances: Tensor) -> "SoftPilots":
        reach = samples.shape[1] - means.shape[1]
        return cls(samples, pad(means, (reach, reach)), variances)

    @property
    def length(self) -> int:
        return self.means.shape[1] - self.samples.shape[1] + 1

    def windows(self, size: int) -> Tensor:
        """Return the means that reach each chunk of `size` samples, [rows, chunks, size+L-1]."""
        means = pad(self.means, (0, -self.samples.shape[1] % size))
        return means.unfold(1, size + self.length - 1, size)

    def along(self, directions: Tensor, chunk: int) -> Tensor:
        """Return Σ_l means[n-l]·directions[l, p] as [rows, chunks, chunk, P], for whole bands."""
        # A product with a banded matrix, which is much faster than one for each sample.
        size, length = _BAND, self.length
        padded = pad(directions.flip(1), (0, 0, size - 1, size - 1))
        banded = padded.unfold(1, size, 1).flip(3).mT.flatten(2)[:, : size + length - 1]
        reaching = self.windows(chunk).unfold(2, size + length - 1, size).flatten(1, 2)
        return (reaching @ banded).view(len(reaching), -1, chunk, directions.shape[2])

    def without(self, erased: Tensor) -> "SoftPilots":
        return self._replace(erased=erased if self.erased is None else erased | self.erased)

    def weigh(self, sample_var: Tensor) -> Tensor:
        """Return the weights of samples with these variances."""
        weights = sample_var.reciprocal()
        return weights if self.erased is None else weights.masked_fill(self.erased, 1 / ERASED)

    def sample_var(self, noise_var: Tensor, powers: Tensor) -> Tensor:
        """Return σ² + Σ_l E|h[n, l]|²·variances[n-l], for powers [rows, 1 or n, L]."""
        unknown = ops.convolve(self.variances, powers[:, None].to(self.variances.dtype))[:, 0]
        return noise_var[:, None] + unknown + self.from_outside(powers)

    def from_outside(self, powers: Tensor) -> Tensor | float:
        """Return the power [rows, n] of the symbols past the ends."""
        reach, count = powers.shape[2] - 1, self.samples.shape[1]
        if not (self.surrounded and reach):
            return 0.0
        powers = powers.expand(-1, count, -1)
        early, late = powers[:, :reach].triu(1).sum(2), powers[:, -reach:].tril().sum(2)
        return pad(early, (0, count - reach)) + pad(late, (count - reach, 0))


def in_chunks(values: Tensor, size: int) -> Tensor:
    """View [rows, n, ...] as [rows, chunks, size, ...], filled up with zeros."""
    sides = (0, 0) * (values.dim() - 2) + (0, -values.shape[1] % size)
    return (pad(values, sides) if sides[-1] else values).unflatten(1, (-1, size))


def better_noise(
    noise_var: Tensor, weights: Tensor, residual: Tensor, fitted_var: Tensor
) -> Tensor:
    """Take a fixed-point step towards the likeliest σ² [rows].

    A residual's expected square is its sample's variance, less the part that the fit absorbed.
    """
    expected = (weights * (1 - weights * fitted_var).clamp(min=0.02)).flatten(1).sum(1)
    found = (weights.square() * squared(residual)).flatten(1).sum(1)
    return (noise_var * found / expected).clamp(_LEAST_NOISE, 2.0)
