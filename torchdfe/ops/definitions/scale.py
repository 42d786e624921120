"""A factor on each block. Autograd's own gradient takes three passes and two temporaries."""

from torch import Tensor


def scale(values: Tensor, factor: Tensor) -> Tensor:
    """Return real `values` [B, n] times `factor` [B]."""
    return values * factor[:, None]


def outputs(values: Tensor, _: Tensor) -> Tensor:
    return values.new_empty(values.shape)
