"""Copies between the two layouts of `ops.layout`.

PyTorch's copy would read or write one value of each line of memory. A square tile uses it all.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import Tiling, launch

_SIDE = tl.constexpr(32)


@triton.jit(do_not_specialize=["count", "blocks", "size"])
def _copy(
    count, values, out, blocks, size, from_block, from_item, to_block, to_item, ROWS: tl.constexpr
):
    tile, across = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None, None], tl.cdiv(size, _SIDE)
    b = (tile // across).to(tl.int64) * _SIDE + tl.arange(0, _SIDE)[None, :, None]
    i = (tile % across).to(tl.int64) * _SIDE + tl.arange(0, _SIDE)[None, None, :]
    inside = (b < blocks) & (i < size)
    found = tl.load(values + b * from_block + i * from_item, inside)
    tl.store(out + b * to_block + i * to_item, found, inside)


def copy(out: Tensor, values: Tensor) -> Tensor:
    word = torch.int32 if out.element_size() == 4 else torch.int64
    source, target = (x.detach().flatten(1).view(word) for x in (values, out))
    (blocks, size), side = source.shape, _SIDE.value
    count = triton.cdiv(blocks, side) * triton.cdiv(size, side)
    strides = *source.stride(), *target.stride()
    launch(_copy, count, Tiling(1, 4), source, target, blocks, size, *strides)
    return out
