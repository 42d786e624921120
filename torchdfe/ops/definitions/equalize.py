"""A run of the DFE over a block, with given filters."""

from torch import Tensor

from torchdfe import ops


def equalize(
    samples: Tensor,
    forward: Tensor,
    means: Tensor,
    taps: Tensor,
    before: int,
    own: int,
    variance: Tensor,
    gain: Tensor,
    prior_llr: Tensor,
    points: Tensor,
    hard: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """`cancel` the future symbols with g = `taps`, and then the past ones by `feedback`."""
    filtered = ops.cancel(samples, forward, means, taps, before, own, own + 1)
    return ops.feedback(filtered, taps[:, :own], variance, gain, prior_llr, points, hard)


def outputs(
    samples: Tensor, _: Tensor, means: Tensor, *__: object
) -> tuple[Tensor, Tensor, Tensor]:
    shape = means.shape
    return means.new_empty(shape), means.new_empty(shape), means.real.new_empty(shape)
