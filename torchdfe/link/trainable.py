"""A user's tensor that keeps its gradient inside one of our modules."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdfe.checks import complex_dtype, real_dtype, working_dtype
from torchdfe.constant import Constant


class Trainable(nn.Module):
    """Stands where a `Constant` would, and derives its values anew on each use."""

    values: Tensor
    precision: Tensor

    def __init__(self, values: Tensor, derive: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.derive = derive
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)
        self.register_buffer("precision", torch.zeros(1, device=values.device), persistent=False)

    @property
    def device(self) -> torch.device:
        return self.values.device

    def value(self, dtype: torch.dtype | None = None) -> Tensor:
        wanted = complex_dtype(working_dtype(dtype or self.precision.dtype))
        return self.derive(self.values.to(torch.complex128)).to(wanted)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_both_parts(tensor: Tensor) -> Tensor:
            given = torch.view_as_real(tensor) if tensor.is_complex() else tensor
            parts = fn(given)
            if real_dtype(parts.dtype) != working_dtype(parts.dtype):  # no cast goes below single
                parts = given.to(parts.device, torch.float32)
            if not tensor.is_complex():
                return parts
            return fn(tensor) if parts.is_complex() else torch.view_as_complex(parts)

        return super()._apply(keeping_both_parts, recurse)


def hold(given: Any, checked: Tensor, derive: Callable[[Tensor], Tensor]) -> Constant | Trainable:
    """Keep complex values that `derive` makes of what the user gave: trainable, if that is."""
    if isinstance(given, nn.Parameter) or (isinstance(given, Tensor) and given.requires_grad):
        return Trainable(given, derive)
    return Constant(derive(checked.to(torch.complex128)))
