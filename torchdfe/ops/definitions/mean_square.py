"""The mean square of each block."""

from torch import Tensor


def mean_square(values: Tensor, centres: Tensor, limit: float) -> Tensor:
    """Return the mean [B] of (values - centres)², for reals [B, n] whose gap is clipped first.

    `centres` may be [B, 0], for none.
    """
    gap = values - centres if centres.shape[1] else values
    return gap.clamp(-limit, limit).square().mean(1)


def outputs(values: Tensor, *_: object) -> Tensor:
    return values.new_empty(values.shape[0])
