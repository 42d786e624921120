"""Plain PyTorch operations, in the forms that run fastest."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.constant import Constant
from torchdfe.ops.definitions.mix_back import mix as mix
from torchdfe.ops.registry import transformed

_ONE_THREAD = 32_768  # the most elements that PyTorch leaves to one thread
Made = TypeVar("Made")
_kept: weakref.WeakKeyDictionary[Constant, Any] = weakref.WeakKeyDictionary()


def _may_overwrite() -> bool:
    return not (torch.is_grad_enabled() or transformed())


def subtract(fresh: Tensor, other: Tensor) -> Tensor:
    """Return `fresh - other`. Nothing else may use `fresh`."""
    return fresh.sub_(other) if _may_overwrite() else fresh - other


def scale(values: Tensor, factor: float | Tensor) -> Tensor:
    """Return `values` [B] or [B, n] times a number or a factor [B]."""
    if not isinstance(factor, Tensor):
        return values if factor == 1 else values * factor
    if values.dim() == 1:
        return values * factor
    is_wide = values.shape[1] > 1 and values.dtype == factor.dtype
    return ops.scale(values, factor) if is_wide else values * factor.unsqueeze(1)


def for_each(value: float | Tensor, like: Tensor) -> Tensor:
    """Return a number, or values [B], as a tensor with the shape of `like` [B]."""
    return value if isinstance(value, Tensor) else torch.full_like(like, value)


def reshape(values: Tensor, *shape: int) -> Tensor:
    """`values.reshape`, without the microsecond that a view takes if nothing changes."""
    return values if values.shape == shape else values.reshape(*shape)


def once(owner: Any, key: Hashable, make: Callable[[], Made]) -> Made:
    """Return `make()`, and the same again for this `owner`, which must not change, and `key`.

    So what depends only on a reception's channel is worked out in its first pass.
    """
    if torch.compiler.is_compiling():
        return make()
    made: dict[Any, Any] = vars(owner)
    if (found := made.get(key := (key, torch.is_grad_enabled()))) is None:
        found = made[key] = make()
    return found


def has_hooks(module: nn.Module) -> bool:
    """Whether anything watches the calls of a module, so that no kernel may stand in for them."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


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
    if not (_may_overwrite() and rows[0].is_cpu and rows[0].numel() > _ONE_THREAD):
        return torch.stack(rows, dim=1)
    stacked = rows[0].new_empty(len(rows[0]), len(rows), rows[0].shape[1])
    for index, row in enumerate(rows):
        stacked[:, index] = row
    return stacked
