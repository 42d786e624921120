"""The kernel for `definitions.ldpc_encode`. A tile is [checks of one layer, ROWS words]."""

from collections.abc import Sequence

import torch
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import SPAN, Tiling, kernel, launch
from torchdfe.ops.cuda.ldpc_plan import spans_of


@kernel
def _forward(count, words, edges, spans, length, ROWS: tl.constexpr):
    word = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[None, :]
    check = tl.arange(0, SPAN)[:, None]
    for span in range(length):
        checks, degree = tl.load(spans + 3 * span + 1), tl.load(spans + 3 * span + 2)
        own, on = (
            edges + tl.load(spans + 3 * span) + check * degree,
            (check < checks) & (word < count),
        )
        parity = tl.zeros([SPAN, ROWS], tl.uint8)
        for j in range(1, degree):
            parity ^= tl.load(words + tl.load(own + j, check < checks, 0) * count + word, on, 0)
        tl.store(words + tl.load(own, check < checks, 0) * count + word, parity, on)
        tl.debug_barrier()  # the next layer reads these


def forward(words: Tensor, edges: Tensor, layers: Sequence[int]) -> Tensor:
    out = words.clone(memory_format=torch.contiguous_format)
    launch(_forward, out.shape[1], Tiling(16, 8), out, edges, *spans_of(edges, tuple(layers)))
    return out
