"""The mean square of each block."""

from torch import Tensor


def mean_square(values: Tensor, limit: float) -> Tensor:
    """Return the mean square [B] of reals [B, n], which are clipped to ±limit first."""
    return values.clamp(-limit, limit).square().mean(1)


def outputs(values: Tensor, *_: object) -> Tensor:
    return values.new_empty(values.shape[0])
