"""Kernels whose symbols are independent: a thread takes a few of them, in either layout."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import per_run
from torchdfe.ops.cuda.points import constants_for
from torchdfe.ops.cuda.threads import item, load, load_number, load_run, own_run


@triton.jit
def own_symbols(
    count, shift, size, varies, symbols, variance, prior_llr,
    Q: tl.constexpr, RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """Return the places of RUN symbols and of their bits, the priors, and what was seen.

    All their loads are under way before anything is computed.
    """
    block, run = own_run(count, shift, ROWS)
    runs, found = tl.cdiv(size.to(tl.int64), RUN), []
    own, bits, spread = (
        item(block, run, run < runs),
        item(block, run * Q),
        item(block, run * varies),
    )
    for u in tl.static_range(RUN):
        place = item(own, runs * u, run + runs * u < size)
        bit_place = item(bits, runs * (u * Q), place[2])
        llr = load_run(prior_llr, bit_place, Q)
        seen, noise = llr[:0], llr[0]
        if symbols is not None:
            seen = load_number(symbols, place)
            noise = load(variance, item(spread, runs * u * varies, place[2]))
        found = found + [(place, bit_place, llr, seen, noise)]
    return found


def run(
    kernel: Any, inputs: Sequence[Any], points: Tensor, outs: Sequence[Tensor], most: int,
    **constants: Any,
) -> list[Tensor]:  # fmt: skip
    """Return tensors like the empty `outs`, as `kernel` fills them with `most` symbols a thread.

    `inputs` are the symbols [B, K] and their variance [B, 1 or K], or None twice; the priors; and
    any gradients. Contiguous blocks pass for one long block, which needs no copy.
    """
    symbols, variance, prior_llr, *gradients = inputs
    blocks, size, _ = prior_llr.shape
    if layout.is_blocks_last(prior_llr if symbols is None else symbols):
        outs = views = [layout.empty(x) for x in outs]
    else:
        each = None if variance is None else variance.expand(blocks, size)
        inputs = symbols, each, prior_llr, *gradients
        inputs = [x if x is None else layout.contiguous(x).view(1, -1) for x in inputs]
        views, blocks, size = [x.view(1, -1) for x in outs], 1, blocks * size
    constants |= constants_for(points)
    # Dense points keep a thread busy enough, and more of them would only take longer to compile.
    constants["RUN"] = most if constants["Q"] // constants["AXES"] <= 3 else 1
    varies = int(variance is not None and inputs[1].shape[1] > 1)
    runs = triton.cdiv(size, constants["RUN"])
    per_run(kernel, blocks, runs, points, *inputs, *views, size, varies, **constants)
    return list(outs)
