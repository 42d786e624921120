"""Interleaving, puncturing and their inverses, in one gather."""

from torch import Tensor
from torch.nn.functional import pad


def rearrange(values: Tensor, index: Tensor, fill: float, limit: float) -> Tensor:
    """Return values[:, index] clipped to ±limit, and `fill` where the index is n.

    `values` is real, [B, n]. `index` is int64, [m], and names no place below n twice.
    """
    return pad(values.clamp(-limit, limit), (0, 1), value=fill).index_select(1, index)


def outputs(values: Tensor, index: Tensor, *_: object) -> Tensor:
    return values.new_empty(values.shape[0], index.shape[0])
