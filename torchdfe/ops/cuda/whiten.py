"""The forward kernel for `definitions.whiten`.

Each sample, from the last one back, adds an outer product to A. Sample n is the last to add
anything to row n, which is then eliminated.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.band import (
    add_outer,
    eliminate,
    fits_a_thread,
    load_taps,
    parts_of,
    pass_on,
    zero_corner,
    zero_vector,
)
from torchdfe.ops.cuda.lanes import whiten as lanes
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.threads import (
    add_product,
    add_scaled,
    indices,
    item,
    load,
    load_double,
    load_number,
    own_block,
    scaled,
    store,
    store_number,
    store_numbers,
    within,
)
from torchdfe.ops.definitions.whiten import outputs


@triton.jit
def _at_time(own, branch, n, times, WIDTH: tl.constexpr = 1):
    """Move on in an array [B, R, times, WIDTH], whose axis of time may have been cut to 1."""
    return item(
        own, (branch * times + tl.minimum(tl.maximum(n, 0), times - 1)).to(tl.int64) * WIDTH
    )


@triton.jit
def _channel(taps, noise_var, own, branch, n, times, N: tl.constexpr, PARTS: tl.constexpr):
    """Return a sample's taps, and those over σ²."""
    h = load_taps(taps, _at_time(own, branch, n, times[0], N), N, PARTS)
    weight = 1 / load(noise_var, _at_time(own, branch, n, times[1])).to(tl.float64)
    return h, [scaled(x, weight) for x in h]


@triton.jit
def _inputs(samples, means, variances, own, n, size, times, N: tl.constexpr, PARTS: tl.constexpr):
    sample = load_number(samples, within(own, n, size + (N - 1)), PARTS)
    mean = load_number(means, within(own, n, size), PARTS)
    return sample, mean, load(variances, _at_time(own, 0, n, times))


@kernel
def _forward(
    count, samples, taps, noise_var, means, variances, filtered, causal, precision,
    size, branches, tap_times, noise_times, variance_times,
    N: tl.constexpr, PARTS: tl.constexpr, PLAIN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """PLAIN stands for one branch that does not change."""
    own, times, n_samples = own_block(count, ROWS), (tap_times, noise_times), size + (N - 1)
    h, weighted = _channel(taps, noise_var, own, 0, n_samples, times, N, PARTS)
    corner, matched = zero_corner(h), zero_vector(h)
    ahead = _inputs(samples, means, variances, own, n_samples - 1, size, variance_times, N, PARTS)
    for step in range(n_samples):
        n = n_samples - 1 - step
        sample, mean, variance = ahead
        ahead = _inputs(samples, means, variances, own, n - 1, size, variance_times, N, PARTS)
        for r in range(1 if PLAIN else branches):
            y = [x.to(tl.float64) for x in sample]
            if not PLAIN:
                h, weighted = _channel(taps, noise_var, own, r, n, times, N, PARTS)
                y = load_double(samples, _at_time(own, r, n, n_samples), PARTS)
            corner = add_outer(corner, weighted, h)
            matched = [add_product(matched[a], weighted[a], y) for a in indices(N)]

        # Past the block's end the symbols are known to be zero, and their rows just leave.
        prior = 1 / variance.to(tl.float64)
        pivot = corner[0][0][0] + prior
        inverse = tl.where(n < size, 1 / pivot, 0.0)
        own_target = add_scaled(matched[0], [x.to(tl.float64) for x in mean], prior)
        corner, unit = eliminate(corner, inverse)
        matched = pass_on([own_target] + matched[1:], unit)
        store_number(filtered, within(own, n, size), scaled(own_target, inverse))
        store_numbers(causal, within(own, n, size, N - 1), unit)
        store(precision, within(own, n, size), pivot)


def forward(*inputs: Tensor) -> Any:
    _, taps, noise_var, means, variances = inputs
    if not fits_a_thread(taps):
        return lanes.forward(*inputs)
    (blocks, branches, tap_times, length), outs = taps.shape, [*map(layout.empty, outputs(*inputs))]
    sizes = branches, tap_times, noise_var.shape[2]
    per_block(
        _forward, blocks, *inputs, *outs, means.shape[1], *sizes, variances.shape[1],
        N=length, PARTS=parts_of(taps), PLAIN=max(sizes) == 1,
    )  # fmt: skip
    return outs


backward = lanes.backward
