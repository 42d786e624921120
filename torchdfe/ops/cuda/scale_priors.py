"""The forward kernel for `definitions.scale_priors`, on the memory of either layout."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.launch import Tiling, kernel, launch
from torchdfe.ops.cuda.numbers import clip


@kernel
def _forward(
    count,
    llr,
    last,
    factor,
    echo,
    scaled,
    echoed,
    blocks,
    step,
    LIMIT: tl.constexpr,
    ROWS: tl.constexpr,
):
    at, live = own_rows(count, ROWS)
    block = at // step % blocks
    own = clip(clip(tl.load(llr + at), LIMIT) * tl.load(factor + block), LIMIT)
    more = clip(tl.load(last + at), LIMIT) * tl.load(echo + block)
    tl.store(scaled + at, own, live)
    tl.store(echoed + at, own + more, live)


def forward(llr: Tensor, last: Tensor, *others: Any) -> list[Tensor]:
    llr, last = layout.like(llr, llr), layout.like(last, llr)
    outs = [llr.new_empty_strided(llr.shape, llr.stride()) for _ in range(2)]
    flat = [x.as_strided([x.numel()], [1]) for x in (llr, last, *outs)]
    sizes = len(llr), 1 if layout.is_blocks_last(llr) else llr.shape[1]
    launch(
        _forward,
        llr.numel(),
        Tiling(512, 4),
        *flat[:2],
        *others[:2],
        *flat[2:],
        *sizes,
        LIMIT=others[2],
    )
    return outs
