"""Plain PyTorch operations, in the forms that run fastest."""

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.ops.registry import transformed


def _may_overwrite() -> bool:
    return not (torch.is_grad_enabled() or transformed())


def _column(value: float | Tensor) -> float | Tensor:
    return value[:, None] if isinstance(value, Tensor) else value


def subtract(fresh: Tensor, other: Tensor) -> Tensor:
    """Return `fresh - other`. Nothing else may use `fresh`."""
    return fresh.sub_(other) if _may_overwrite() else fresh - other


def scale(values: Tensor, factor: float | Tensor, fresh: bool) -> Tensor:
    """Return `values` [B, n] times a number or a factor [B]; in place, if they are `fresh`."""
    if not isinstance(factor, Tensor) and factor == 1:
        return values
    if fresh and _may_overwrite():
        return values.mul_(_column(factor))
    is_wide = isinstance(factor, Tensor) and values.shape[1] > 1 and values.dtype == factor.dtype
    return ops.scale(values, factor) if is_wide else values * _column(factor)  # type: ignore[arg-type]


def mix(new: Tensor, old: Tensor, kept: float | Tensor) -> Tensor:
    """(1 - kept)·new + kept·old, for symbols [B, K]; as reals, which is several times faster."""
    pairs = (torch.view_as_real(symbols).flatten(1) for symbols in (new, old))
    mixed = torch.lerp(*pairs, _column(kept))  # type: ignore[call-overload]
    return torch.view_as_complex(mixed.view(*new.shape, 2))


def stack(rows: list[Tensor]) -> Tensor:
    """`torch.stack` along the second axis, which copies on one thread; `copy_` uses them all."""
    if not _may_overwrite():
        return torch.stack(rows, dim=1)
    stacked = rows[0].new_empty(len(rows[0]), len(rows), rows[0].shape[1])
    for index, row in enumerate(rows):
        stacked[:, index] = row
    return stacked
