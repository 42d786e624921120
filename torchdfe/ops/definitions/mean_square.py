"""The mean square of each block."""

from torch import Tensor


def mean_square(values: Tensor, centres: Tensor | None, limit: float) -> Tensor:
    """Return the mean [B] of (values - centres)², for reals [B, n] whose gap is clipped first."""
    gap = values if centres is None else values - centres
    return gap.clamp(-limit, limit).square().mean(1)


def outputs(values: Tensor, *_: object) -> Tensor:
    return values.new_empty(values.shape[0])
