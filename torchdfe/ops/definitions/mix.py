"""Blends the symbols of two runs over a block that went in opposite directions."""

import torch
from torch import Tensor


def mix(new: Tensor, old: Tensor, kept: Tensor) -> Tensor:
    """Return (1 - kept)·new + kept·old, with `old` reversed. Symbols are [B, K], `kept` is [B]."""
    return between(new, old.flip(1), kept)


def between(new: Tensor, old: Tensor, kept: Tensor) -> Tensor:
    """`lerp` on the symbols' parts, which is several times faster than on complex numbers."""
    pairs = (torch.view_as_real(symbols).flatten(1) for symbols in (new, old))
    mixed = torch.lerp(*pairs, kept[:, None])  # type: ignore[call-overload]
    return torch.view_as_complex(mixed.view(*new.shape, 2))


def outputs(new: Tensor, *_: object) -> Tensor:
    return new.new_empty(*new.shape)
