"""Copies between the two layouts of `ops.layout`.

PyTorch's copy would read or write one value of each line of memory. A square tile uses it all.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda import launch
from torchdfe.ops.cuda.launch import Tiling

_SIDE = 64


@triton.jit(do_not_specialize=["blocks", "size"])
def _copy(values, out, blocks, size, from_block, from_item, to_block, to_item, ROWS: tl.constexpr):
    tile, across, side = tl.program_id(0), tl.cdiv(size, ROWS), tl.arange(0, ROWS)
    b = (tile // across).to(tl.int64) * ROWS + side[:, None]
    i = (tile % across).to(tl.int64) * ROWS + side[None, :]
    inside = (b < blocks) & (i < size)
    found = tl.load(values + b * from_block + i * from_item, inside)
    tl.store(out + b * to_block + i * to_item, found, inside)


def copy(out: Tensor, values: Tensor) -> Tensor:
    word = torch.int32 if out.element_size() == 4 else torch.int64
    source, target = (x.detach().flatten(1).view(word) for x in (values, out))
    programs = triton.cdiv(len(source), _SIDE) * triton.cdiv(source.shape[1], _SIDE)
    arguments = source, target, *source.shape, *source.stride(), *target.stride()
    launch.start(_copy, programs, Tiling(_SIDE, 8, 0), arguments, {})
    return out
