"""Small pieces of arithmetic on tensors. Each keeps the layout of its input in memory."""

import torch
from torch import Tensor


def squared(values: Tensor) -> Tensor:
    """|values|², with a gradient at 0."""
    real, imag = values.real, values.imag
    return (real * real).addcmul(imag, imag)


def mean_square(values: Tensor, limit: float) -> Tensor:
    """Return the mean square [B] of reals [B, ...], which are clipped to ±limit first."""
    return values.clamp(-limit, limit).square().mean(tuple(range(1, values.dim())))


def scale(values: Tensor, factor: float | Tensor) -> Tensor:
    """Return `values` [B, ...] times a number or a factor [B]."""
    if isinstance(factor, Tensor):
        return values * _for_rows(factor, values)
    return values if factor == 1 else values * factor


def mix(new: Tensor, old: Tensor, kept: float | Tensor) -> Tensor:
    """(1 - kept)·new + kept·old, for symbols [B, K]; as reals, which is several times faster."""
    new, old = torch.view_as_real(new), torch.view_as_real(old)
    share = _for_rows(kept, new) if isinstance(kept, Tensor) else kept
    return torch.view_as_complex(torch.lerp(new, old, share))


def _for_rows(factor: Tensor, values: Tensor) -> Tensor:
    return factor[(..., *[None] * (values.dim() - factor.dim()))]
