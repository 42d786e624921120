"""A setting that may change from one turbo iteration to the next."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdfe.checks import as_real, check_finite, readable, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError


class Schedule(nn.Module):
    """One value that is not negative for each iteration; the last one repeats.

    A tensor keeps its gradient, and an `nn.Parameter` becomes a parameter of the module.
    """

    values: Tensor | Constant

    def __init__(self, name: str, values: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        tensor = as_real(name, values)
        if tensor.dim() > 1 or not tensor.numel():
            raise InputError(f"{name} must be a number or a list of them, got {shape(tensor)}")
        check_finite(name, tensor)
        if readable(tensor) and tensor.min() < 0:
            raise InputError(f"{name} must not be negative, got {tensor.min().item():g}")
        if isinstance(values, nn.Parameter):
            self.values = values
        elif tensor.requires_grad:
            self.register_buffer("values", tensor)
        else:
            self.values = Constant(tensor.reshape(-1))

    def forward(self, iteration: int, dtype: torch.dtype) -> Tensor:
        values = self.values.value(dtype) if isinstance(self.values, Constant) else self.values
        values = values.reshape(-1)
        return values[min(iteration, len(values) - 1)].to(dtype)
