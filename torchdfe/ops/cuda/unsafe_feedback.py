"""The kernel for `definitions.unsafe_feedback`."""

import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.filters import design, precision_of
from torchdfe.ops.cuda.launch import kernel
from torchdfe.ops.cuda.numbers import at_most
from torchdfe.ops.cuda.threads import load, own_block
from torchdfe.ops.definitions import unsafe_feedback as definition

_FLOORED_VAR, _WEIGHT = tl.constexpr(definition.FLOORED_VAR), tl.constexpr(definition.MARGIN_WEIGHT)
_LEAST, _SAFE = tl.constexpr(definition.LEAST_MARGIN), tl.constexpr(definition.SAFE_MARGIN)
_AMPLE = tl.constexpr(definition.AMPLE_MARGIN)


@kernel
def _forward(
    count, taps, noise_var, spacing, out,
    SHAPE: tl.constexpr, PARTS: tl.constexpr, RING: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own = own_block(count, ROWS)
    noise = load(noise_var, own)
    va = tl.full([ROWS], 2 // PARTS, noise.dtype)
    perfect, floored = tl.zeros_like(noise), tl.zeros_like(noise)
    for trial in range(2):
        variances = noise, va * trial * _FLOORED_VAR, va
        xi = precision_of(taps, own, variances, SHAPE, PARTS, RING)
        perfect, floored = floored, tl.load(spacing) / 4 * xi.to(noise.dtype)
    safe = (perfect > at_most(floored * _WEIGHT + _LEAST, _SAFE)) & (floored < _AMPLE)
    tl.store(out + own[0], tl.where(safe, 0.0, 1.0), own[2])


def forward(taps: Tensor, noise_var: Tensor, spacing: Tensor, *window: int) -> Tensor:
    out = definition.outputs(taps, noise_var)
    design(_forward, taps, window, noise_var, spacing, out)
    return out
