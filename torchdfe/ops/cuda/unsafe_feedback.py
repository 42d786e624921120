"""The kernel for `definitions.unsafe_feedback`."""

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import at_most
from torchdfe.ops.cuda.schur import factor, tiles_for
from torchdfe.ops.definitions import unsafe_feedback as definition
from torchdfe.ops.definitions.filters import in_samples

_FLOORED_VAR, _WEIGHT = tl.constexpr(definition.FLOORED_VAR), tl.constexpr(definition.MARGIN_WEIGHT)
_LEAST, _SAFE = tl.constexpr(definition.LEAST_MARGIN), tl.constexpr(definition.SAFE_MARGIN)
_AMPLE = tl.constexpr(definition.AMPLE_MARGIN)


@triton.jit
def _forward(
    count, taps, noise_var, spacing, out, length, before, size, stride,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    shape, noise = (length, before, size, stride), tl.load(noise_var + rows)
    va = tl.full([ROWS], 1 if COMPLEX else 2, noise.dtype)
    perfect, floored = tl.zeros_like(noise), tl.zeros_like(noise)
    for trial in range(2):
        xi = factor(
            taps, rows, (noise, va * trial * _FLOORED_VAR, va), shape, None, RING, COMPLEX, STRIDE
        )
        perfect, floored = floored, tl.load(spacing) / 4 * xi.to(noise.dtype)
    safe = (perfect > at_most(floored * _WEIGHT + _LEAST, _SAFE)) & (floored < _AMPLE)
    tl.store(out + rows, tl.where(safe, 0.0, 1.0), live)


def forward(taps: Tensor, noise_var: Tensor, spacing: Tensor, *window: int) -> Tensor:
    out, (tiles, constants) = definition.outputs(taps, noise_var), tiles_for(taps, window[2])
    tensors = taps, noise_var, spacing, out
    launch(_forward, len(out), tiles, *tensors, *in_samples(taps, *window), **constants)
    return out
