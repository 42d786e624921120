"""Plain PyTorch operations, in the forms that run fastest."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.constant import Constant
from torchdfe.ops.registry import transformed

Made = TypeVar("Made")
_kept: weakref.WeakKeyDictionary[Constant, Any] = weakref.WeakKeyDictionary()


def _may_overwrite() -> bool:
    return not (torch.is_grad_enabled() or transformed())


def _column(value: float | Tensor) -> float | Tensor:
    return value[:, None] if isinstance(value, Tensor) else value


def subtract(fresh: Tensor, other: Tensor) -> Tensor:
    """Return `fresh - other`. Nothing else may use `fresh`."""
    return fresh.sub_(other) if _may_overwrite() else fresh - other


def scale(values: Tensor, factor: float | Tensor) -> Tensor:
    """Return `values` [B, n] times a number or a factor [B]."""
    if not isinstance(factor, Tensor) and factor == 1:
        return values
    is_wide = isinstance(factor, Tensor) and values.shape[1] > 1 and values.dtype == factor.dtype
    return ops.scale(values, factor) if is_wide else values * _column(factor)  # type: ignore[arg-type]


def mix(new: Tensor, old: Tensor, kept: float | Tensor) -> Tensor:
    """(1 - kept)·new + kept·old, for symbols [B, K]; as reals, which is several times faster."""
    pairs = (torch.view_as_real(symbols).flatten(1) for symbols in (new, old))
    mixed = torch.lerp(*pairs, _column(kept))  # type: ignore[call-overload]
    return torch.view_as_complex(mixed.view(*new.shape, 2))


def kept_on_device(source: Constant, key: Any, make: Callable[[], Made]) -> Made:
    """Return `make()`; on a GPU the last one, while `source` and `key` stay as they are.

    Copying indices to the device waits for it, and no CUDA graph could hold that.
    """
    if source.device.type == "cpu":
        return make()
    values, place, made = _kept.get(source, (None, None, None))
    if values is not source.numpy() or place != (key, source.device):
        with torch.inference_mode(False):
            made = make()
        _kept[source] = source.numpy(), (key, source.device), made
    return made


def stack(rows: list[Tensor]) -> Tensor:
    """`torch.stack` along the second axis, which copies on one thread; `copy_` uses them all."""
    if not _may_overwrite():
        return torch.stack(rows, dim=1)
    stacked = rows[0].new_empty(len(rows[0]), len(rows), rows[0].shape[1])
    for index, row in enumerate(rows):
        stacked[:, index] = row
    return stacked
