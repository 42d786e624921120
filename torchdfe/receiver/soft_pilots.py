"""A channel's taps as a linear regression on soft symbols."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.ops.definitions.metrics import squared

# Relative to the samples' power.
_LEAST_NOISE = 1e-9


class SoftPilots(NamedTuple):
    """y[n] = Σ_l h[n, l]·means[n-l] + noise + what is unknown of the symbols, in each row.

    A row is one branch of one frame, in double precision, with samples of unit power.
    """

    samples: Tensor  #: [rows, n]
    regressors: Tensor  #: means[n-l], [rows, n, L]
    variances: Tensor  #: of the symbols, [rows, n-L+1]

    @classmethod
    def of(cls, samples: Tensor, means: Tensor, variances: Tensor) -> "SoftPilots":
        reach = samples.shape[1] - means.shape[1]
        return cls(samples, pad(means, (reach, reach)).unfold(1, reach + 1, 1).flip(2), variances)

    def weights(self, noise_var: Tensor, powers: Tensor) -> Tensor:
        """Return 1/(σ² + Σ_l E|h[n, l]|²·variances[n-l]), for powers [rows, 1 or n, L]."""
        unknown = ops.convolve(self.variances, powers[:, None].double())[:, 0]
        return (noise_var[:, None] + unknown).reciprocal()


def in_chunks(values: Tensor, size: int) -> Tensor:
    """View [rows, n, ...] as [rows, chunks, size, ...], filled up with zeros."""
    sides = (0, 0) * (values.dim() - 2) + (0, -values.shape[1] % size)
    return (pad(values, sides) if sides[-1] else values).unflatten(1, (-1, size))


def normal_equations(regressors: Tensor, samples: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return XᴴWX [..., p, p] and XᴴWy [..., p], for X [..., n, p]."""
    weighted = (regressors * weights[..., None]).conj_physical_().mT
    return weighted @ regressors, (weighted @ samples[..., None])[..., 0]


def better_noise(
    noise_var: Tensor, weights: Tensor, residual: Tensor, fitted_var: Tensor
) -> Tensor:
    """Take a fixed-point step towards the likeliest σ² [rows].

    A residual's expected square is its sample's variance, less the part that the fit absorbed.
    """
    expected = (weights * (1 - weights * fitted_var).clamp(min=0.02)).flatten(1).sum(1)
    found = (weights.square() * squared(residual)).flatten(1).sum(1)
    return (noise_var * found / expected).clamp(_LEAST_NOISE, 2.0)
