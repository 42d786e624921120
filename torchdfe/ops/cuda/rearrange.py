"""Kernels for `definitions.rearrange`. With the blocks last, that is a choice of rows."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_run
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.cuda.threads import indices, item, load, own_run, store

_RUN = tl.constexpr(8)


@kernel
def _move(
    count, shift, values, index, out, values_bar, size, length,
    FILL: tl.constexpr, LIMIT: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """Given `values_bar`, this is the adjoint, and `out` holds the gradient."""
    own, run = own_run(count, shift, ROWS)
    first, rest = item(own, run * _RUN), (length - run * _RUN).to(tl.int32)
    targets = [item(first, u, u < rest) for u in indices(_RUN)]
    rows = [tl.load(index + run * _RUN + u, u < rest, size).to(tl.int32) for u in indices(_RUN)]
    sources = [item(own, row, row < size) for row in rows]
    found = [load(values, source) for source in sources]
    for u in tl.static_range(_RUN):
        if values_bar is None:
            fill = tl.full([], FILL, found[u].dtype)
            store(out, targets[u], tl.where(sources[u][2], clip(found[u], LIMIT), fill))
        else:
            store(values_bar, item(sources[u], 0, tl.abs(found[u]) <= LIMIT), load(out, targets[u]))


def _run(out: Tensor, values_bar: Tensor | None, *arguments: Any) -> None:
    values, index, fill, limit = arguments
    runs, sizes = triton.cdiv(len(index), _RUN.value), (values.shape[1], len(index))
    per_run(_move, len(out), runs, values, index, out, values_bar, *sizes, FILL=fill, LIMIT=limit)


def forward(values: Tensor, index: Tensor, *bounds: float) -> Tensor:
    out = layout.empty(values, len(values), len(index))
    _run(out, None, values, index, *bounds)
    return out


def backward(gradients: list[Tensor], _: Any, values: Tensor, *others: Any) -> list[Tensor]:
    out = layout.empty(values).zero_()
    _run(gradients[0], out, values, *others)
    return [out]
