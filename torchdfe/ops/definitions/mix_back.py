"""Blends the symbols of two runs over a block that went in opposite directions."""

import torch
from torch import Tensor


def mix_back(new: Tensor, old: Tensor, kept: Tensor) -> Tensor:
    """`mix`, with `old` reversed."""
    return mix(new, old.flip(1), kept)


def mix(new: Tensor, old: Tensor, kept: float | Tensor) -> Tensor:
    """(1 - kept)·new + kept·old, for symbols [B, K]; as reals, which is several times faster."""
    share = kept[:, None] if isinstance(kept, Tensor) else kept
    pairs = (torch.view_as_real(symbols).flatten(1) for symbols in (new, old))
    mixed = torch.lerp(*pairs, share)  # type: ignore[call-overload]
    return torch.view_as_complex(mixed.view(*new.shape, 2))


def outputs(new: Tensor, *_: object) -> Tensor:
    return new.new_empty(*new.shape)
