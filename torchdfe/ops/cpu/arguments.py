"""Brings tensors to the forms that the list DFE's kernels take.

Each type of argument costs seconds to compile. So real values have kernels of their own only where
speed counts, forward in single precision, and elsewhere pass as complex ones.
"""

from collections.abc import Container, Sequence
from typing import Any

import torch
from torch import Tensor


def as_rows(tensors: Sequence[Tensor] | None) -> tuple[Tensor, ...] | None:
    """View each tensor as [B, n]."""
    return None if tensors is None else tuple(x.unsqueeze(-1).flatten(1) for x in tensors)


def as_complex(values: Sequence[Any], positions: Container[int]) -> list[Any]:
    return [
        x.to(torch.promote_types(x.dtype, torch.complex64)) if i in positions else x
        for i, x in enumerate(values)
    ]


def real_like(tensors: Sequence[Tensor], models: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Drop the imaginary part of each tensor whose model has none."""
    return tuple(
        x if x.dtype == model.dtype else x.real.clone(memory_format=torch.contiguous_format)
        for x, model in zip(tensors, models, strict=False)
    )
