"""The forward kernel for `definitions.spectral_filter`. A warp takes a contiguous block."""

import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.launch import SPAN, Tiling, kernel, launch
from torchdfe.ops.cuda.threads import add_scaled, load, load_number, store_number, zeros
from torchdfe.ops.definitions.spectral_filter import outputs


@kernel
def _forward(
    count,
    spectrum,
    matched,
    power,
    variance,
    filtered,
    equalized_var,
    frequencies,
    size,
    ROWS: tl.constexpr,
):
    rows, live = own_rows(count, ROWS)
    v, columns = tl.load(variance + rows)[:, None], tl.arange(0, SPAN)[None, :]
    gains, means, squares = zeros(tl.zeros([ROWS, SPAN], v.dtype), 3)
    for first in range(0, size, SPAN):
        inside = first + columns < size
        own = tl.load(power + rows[:, None] * size + first + columns, inside, 0.0)
        weights = tl.where(inside, 1 / (1 + v * own), 0.0)
        gains, means, squares = gains + weights * own, means + weights, squares + weights * weights
    gain, mean = tl.sum(gains, 1), tl.sum(means, 1)
    tl.store(equalized_var + rows, mean / gain, live)
    tl.store(frequencies + rows, mean * mean / tl.sum(squares, 1), live)
    for first in range(0, size, SPAN):
        place = (
            rows[:, None] * size + first + columns,
            size,
            live[:, None] & (first + columns < size),
        )
        own, estimate = load(power, place), load_number(spectrum, place)
        residual = add_scaled(load_number(matched, place), estimate, -own)
        store_number(
            filtered, place, add_scaled(estimate, residual, size / gain[:, None] / (1 + v * own))
        )


def forward(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    outs, (blocks, size) = outputs(*inputs), inputs[0].shape
    launch(_forward, blocks, Tiling(1, 1), *inputs, *outs, size)
    return outs
