"""Kernels for `definitions.correlate` and `cancel`. A thread takes a run of outputs."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_run
from torchdfe.ops.cuda.threads import (
    add_inner,
    indices,
    load_number,
    own_run,
    store_number,
    within,
    zeros,
)
from torchdfe.ops.definitions.correlate import gradients_by

_RUN = tl.constexpr(6)


@triton.jit
def _load(values, own, first, size, COUNT: tl.constexpr):
    return [load_number(values, within(own, first + i, size)) for i in indices(COUNT)]


@triton.jit
def _filter(sums, signal, weights, own, start, size, first, width, SIGN: tl.constexpr):
    """Add SIGN·Σ conj(weights[i])·signal[start + u + i] to sum u, from i = `first` on."""
    window = _load(signal, own, start + first, size, _RUN - 1)
    for i in range(first, width, _RUN):
        taps, last = _load(weights, own, i, width, _RUN), start + i + (_RUN - 1)
        longer = window + _load(signal, own, last, size, _RUN)
        sums = [add_inner(sums[u], taps, longer[u : u + _RUN], SIGN) for u in indices(_RUN)]
        window = longer[_RUN:]
    return sums


@kernel
def _forward(
    count, shift, signal, weights, means, taps, out, length, n_samples, width, offset, span,
    own_tap, first, ROWS: tl.constexpr,
):  # fmt: skip
    own, run = own_run(count, shift, ROWS)
    k, zero = run.to(tl.int32) * _RUN, tl.zeros([ROWS], out.dtype.element_ty)
    sums = [zeros(zero, 2) for _ in indices(_RUN)]
    sums = _filter(sums, signal, weights, own, k - offset, n_samples, 0, width, 1)
    if means is not None:
        sums = _filter(sums, means, taps, own, k - own_tap, length, first, span, -1)
    for u in tl.static_range(_RUN):
        store_number(out, within(own, k + u, length), sums[u])


def forward(
    signal: Tensor, weights: Tensor, offset: int, length: int,
    means: Tensor | None = None, taps: Tensor | None = None, own: int = 0, first: int = 0,
) -> Tensor:  # fmt: skip
    """Given `means`, this is `cancel`."""
    out = layout.empty(signal, len(signal), length)
    sizes = length, signal.shape[1], weights.shape[1], offset, 0 if taps is None else taps.shape[1]
    runs = triton.cdiv(length, _RUN.value)
    per_run(_forward, len(out), runs, signal, weights, means, taps, out, *sizes, own, first)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    return gradients_by(forward, gradients[0], *arguments[:3])
