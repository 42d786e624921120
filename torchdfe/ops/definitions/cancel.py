"""The forward filter, less the interference of the symbols' means."""

from torch import Tensor

from torchdfe import ops


def cancel(
    samples: Tensor,
    forward: Tensor,
    means: Tensor,
    taps: Tensor,
    before: int,
    own: int,
    first: int,
) -> Tensor:
    """Return Σ_i conj(f[i])·samples[k + i - before] - Σ_m conj(g[m])·means[k + m - own], [B, K].

    g = `taps` counts from m = `first` on.
    """
    size = means.shape[1]
    filtered = ops.correlate(samples, forward, before, size)
    return filtered - ops.correlate(means, taps[:, first:], own - first, size)


def outputs(samples: Tensor, forward: Tensor, means: Tensor, *_: object) -> Tensor:
    return means.new_empty(means.shape)
