"""Where a block's values lie in memory.

A GPU thread works on one block, and a warp's loads merge only if its blocks are neighbours. So the
Triton kernels keep tensors [B, ...] with the blocks last: the shape stays, and the first stride is
1. As with PyTorch's `channels_last`, any layout gives the same values, and an operation's outputs
have the layout of its first input. The turbo loop converts once each way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdfe.ops.backend import backend_for, kernels, unobserved
from torchdfe.ops.fallback import or_definition


def is_blocks_last(values: Tensor) -> bool:
    return values.dim() > 1 and values.stride(0) == 1 and not values.is_contiguous()


def empty(like: Tensor, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """Return a new tensor with the blocks last; by default, of the shape of `like`."""
    blocks, *rest = shape or like.shape
    return like.new_empty((*rest, blocks), dtype=dtype).movedim(-1, 0)


def blocks_last(values: Tensor) -> Tensor:
    if values.dim() < 2:
        return values.contiguous()
    return values if values.movedim(0, -1).is_contiguous() else _copy(empty(values), values)


def contiguous(values: Tensor) -> Tensor:
    """`values.contiguous()`, at the speed of a GPU's memory."""
    if not is_blocks_last(values):
        return values.contiguous()
    return _copy(values.new_empty(values.shape), values)


def like(values: Tensor, other: Tensor) -> Tensor:
    """Return `values` in the layout of `other`."""
    return blocks_last(values) if is_blocks_last(other) else contiguous(values)


def for_kernels(values: Tensor) -> Tensor:
    """Return `values` [B, ...] in the layout that their device's kernels work on."""
    return blocks_last(values) if backend_for(values.device) == "triton" else values


def stack(rows: Sequence[Tensor]) -> Tensor:
    """Stack tensors [B, n] of any layout into a contiguous one, [B, I, n]."""
    # `torch.stack` copies on one thread of a CPU, and across the grain on a GPU.
    is_slow = is_blocks_last(rows[0]) or (rows[0].is_cpu and rows[0].numel() > 32_768)
    if not (is_slow and all(map(_is_untracked, rows))):
        return torch.stack(list(rows), dim=1).contiguous()
    stacked = rows[0].new_empty(len(rows[0]), len(rows), rows[0].shape[1])
    for out, row in zip(stacked.unbind(1), rows, strict=True):
        _copy(out, row)
    return stacked


def _is_untracked(values: Tensor) -> bool:
    return unobserved([values]) and not (values.requires_grad and torch.is_grad_enabled())


def _copy(out: Tensor, values: Tensor) -> Tensor:
    is_plain = not (values.is_conj() or values.is_neg()) and values.element_size() in (4, 8)
    if is_plain and backend_for(values.device) == "triton" and _is_untracked(values):
        return or_definition(
            "triton",
            lambda: kernels("triton", "transpose").copy(out, values),
            lambda: out.copy_(values),
        )
    return out.copy_(values)
