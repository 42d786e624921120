"""Blends the symbols of two runs over a block, where every other run goes backwards."""

from torch import Tensor

from torchdfe.arithmetic import mix


def mix_back(new: Tensor, old: Tensor, kept: Tensor, turn: bool) -> Tensor:
    """Return (1 - kept)·new + kept·old [B, K], with `old` reversed; or, to `turn`, the result."""
    return mix(new, old, kept).flip(1) if turn else mix(new, old.flip(1), kept)


def outputs(new: Tensor, *_: object) -> Tensor:
    return new.new_empty(*new.shape)
