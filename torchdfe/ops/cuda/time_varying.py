"""The kernel for `definitions.time_varying`.

The outputs start as the priors' moments, and each symbol's feedback takes its place. So a filter
finds the past and the future in one array. Its Σ is factored as in `filters`, with the symbol's
column and the residual as right-hand sides.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda import posterior as soft_map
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
from torchdfe.ops.cuda.lanes import banded, tiles
from torchdfe.ops.cuda.launch import kernel, launch, per_block
from torchdfe.ops.cuda.points import constants_for, load_axes, posterior
from torchdfe.ops.cuda.threads import (
    add,
    add_product,
    add_scaled,
    conj,
    dot,
    indices,
    item,
    load,
    load_number,
    load_run,
    own_block,
    scaled,
    subtract,
    within,
    zeros,
)
from torchdfe.ops.definitions.time_varying import FEEDBACKS


@triton.jit
def _entry(own, index, end, WIDTH: tl.constexpr, LANES: tl.constexpr):
    """`within`, for an array of `end` entries a block. Lanes have contiguous blocks."""
    if LANES:
        own = own[0] * end * WIDTH, own[1] * 0 + 1, own[2]
    return within(own, index, end, WIDTH)


@triton.jit
def _column(given, own, k, top, sizes, PARTS: tl.constexpr, LANES: tl.constexpr):
    """Return the time of the taps of the symbol `top` places after k, and its mean and variance."""
    means, variances, size, times = given + sizes
    place = item(_entry(own, k + top, size, 1, LANES), 0, top != 0)
    time = tl.minimum(tl.maximum(k + top, 0), times - 1)
    return time, load_number(means, place, PARTS), load(variances, place)


@triton.jit
def _in_thread(
    received,
    given,
    own,
    k,
    sizes,
    window,
    N: tl.constexpr,
    PARTS: tl.constexpr,
    STRIDE: tl.constexpr,
):
    """Return ξ, and ξ·xe."""
    samples, taps, noise, before, after, length, n_samples = received + window
    like = load_taps(taps, own, N, PARTS)
    corner, column, residual = zero_corner(like), zero_vector(like), zero_vector(like)
    xi, found = column[0][0], column[0]
    for top in range(1 - length // STRIDE - before, after + 1):
        time, mean, variance = _column(given, own, k, top, sizes, PARTS, False)
        h = load_taps(taps, within(own, time, sizes[1], N), N, PARTS)
        corner = add_outer(corner, [conj(scaled(x, variance)) for x in h], [conj(x) for x in h])
        column = [
            add_scaled(column[i], h[i], tl.where(top == 0, 1.0, 0.0).to(tl.float64))
            for i in indices(N)
        ]
        residual = [add_product(residual[i], conj(h[i]), mean, -1) for i in indices(N)]
        for r in tl.static_range(STRIDE):
            first = add(
                residual[0],
                load_number(samples, within(own, (k + top) * STRIDE + r, n_samples), PARTS),
            )
            inverse = tl.where(top < -before, 0.0, 1 / (corner[0][0][0] + noise))
            share = scaled(column[0], inverse)
            corner, unit = eliminate(corner, inverse)
            xi, found = xi + dot(share, column[0]), add_product(found, share, first)
            column, residual = pass_on(column, unit), pass_on([first] + residual[1:], unit)
    return xi, found


@triton.jit
def _in_lanes(
    received,
    given,
    own,
    k,
    sizes,
    window,
    N: tl.constexpr,
    PARTS: tl.constexpr,
    STRIDE: tl.constexpr,
):
    samples, taps, noise, before, after, length, n_samples = received + window
    COMPLEX: tl.constexpr = PARTS == 2
    real, imag = zeros(tl.zeros([noise.shape[0], N, N], tl.float64), 2)
    c_real, c_imag, r_real, r_imag = zeros(tl.zeros([noise.shape[0], N], tl.float64), 4)
    xi, found = tl.zeros_like(noise), zeros(noise, PARTS)
    tl.debug_barrier()  # other threads read what one has stored
    for top in range(1 - length // STRIDE - before, after + 1):
        time, mean, variance = _column(given, own, k, top, sizes, PARTS, True)
        lag = (tl.arange(0, N)[None, :] - top * STRIDE) & (N - 1)
        at = (own[0][:, None] * sizes[1] + time) * length + lag
        h_real, h_imag = tiles.load(taps, at, own[2][:, None] & (lag < length), COMPLEX)
        real, imag = banded.add_outer(real, imag, h_real, -h_imag, variance, COMPLEX)
        c_real, c_imag = tl.where(top == 0, h_real, c_real), tl.where(top == 0, h_imag, c_imag)
        mean_imag = mean[1] if COMPLEX else tl.zeros_like(noise)
        less = tiles.times(h_real, h_imag, mean[0][:, None], mean_imag[:, None])
        r_real, r_imag = r_real - less[0], r_imag - less[1]
        for r in tl.static_range(STRIDE):
            row_real, row_imag, real, imag = banded.take_row(real, imag, lag == r, COMPLEX)
            inverse = tl.where(top < -before, 0.0, 1 / (tiles.pick(row_real, lag == r) + noise))
            row_real = tl.where(lag == r, 0.0, row_real)
            real, imag = banded.add_outer(real, imag, row_real, row_imag, -inverse, COMPLEX)
            sample = load_number(
                samples, _entry(own, (k + top) * STRIDE + r, n_samples, 1, True), PARTS
            )
            c, rest = (
                [tiles.pick(x, lag == r) for x in (c_real, c_imag)],
                [tiles.pick(x, lag == r) for x in (r_real, r_imag)],
            )
            first, share = add(sample, rest) + rest[PARTS:], scaled(c, inverse)
            xi, found = xi + dot(share, c), add_product(found, share[:PARTS], first)
            c_real, c_imag = banded.pass_on(
                c_real, c_imag, row_real, row_imag, share[0], share[1], lag == r
            )
            first = scaled(first, inverse)
            r_real, r_imag = banded.pass_on(
                r_real, r_imag, row_real, row_imag, first[0], first[1], lag == r
            )
    tl.debug_barrier()
    return xi, found


@triton.jit
def _put(means, variances, place, mean, variance):
    tiles.store(means, place[0], mean[0], mean[len(mean) - 1], place[2], len(mean) == 2)
    tl.store(variances + place[0], variance, place[2])


@kernel
def _forward(
    count, samples, taps, noise_var, prior_llr, points, symbols, variances, fed_back, feedback_var,
    size, times, before, after, length, n_samples, FEEDBACK: tl.constexpr, Q: tl.constexpr,
    AXES: tl.constexpr, N: tl.constexpr, PARTS: tl.constexpr, STRIDE: tl.constexpr,
    LANES: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """FEEDBACK counts through the priors, APP and EP."""
    own, window = own_block(count, ROWS), (before, after, length, n_samples)
    received, given = (samples, taps, load(noise_var, own)), (fed_back, feedback_var)
    for k in range(size):
        if LANES:
            xi, found = _in_lanes(received, given, own, k, (size, times), window, N, PARTS, STRIDE)
        else:
            xi, found = _in_thread(received, given, own, k, (size, times), window, N, PARTS, STRIDE)
        ve, place = 1 / xi, _entry(own, k, size, 1, LANES)
        estimate = scaled(found, ve)
        _put(symbols, variances, place, estimate, ve)
        if FEEDBACK > 0:
            llr, seen = (
                load_run(prior_llr, _entry(own, k, size, Q, LANES), Q),
                estimate + zeros(ve, 2 - PARTS),
            )
            both, spread = posterior(load_axes(points, Q, AXES), seen, xi * (PARTS / 2), llr)
            # Where γ ≥ ve the gain is 0, which leaves the posterior as it is.
            mean, gain = (
                both[:PARTS],
                tl.where((spread < ve) & (FEEDBACK == 2), spread / (ve - spread), 0.0),
            )
            fed = add_scaled(mean, subtract(mean, estimate), gain)
            _put(fed_back, feedback_var, place, fed, spread * (1 + gain))


def forward(*arguments: Any) -> list[Tensor]:
    samples, taps, _, prior_llr, points, before, after, stride, feedback = arguments
    (blocks, times, length), is_long = taps.shape, not fits_a_thread(taps)
    arrange = layout.contiguous if is_long else layout.blocks_last
    means, spread = soft_map.forward(prior_llr, points)
    moments = [arrange(means if taps.is_complex() else means.real.clone()), arrange(spread)]
    outs = [*(x.new_empty_strided(x.shape, x.stride()) for x in moments), *moments]
    values = (
        *arguments[:5],
        *outs,
        prior_llr.shape[1],
        times,
        before,
        after,
        length,
        samples.shape[1],
    )
    constants = constants_for(points) | {"FEEDBACK": FEEDBACKS.index(feedback), "LANES": is_long}
    constants |= {"PARTS": parts_of(taps), "STRIDE": stride}
    if is_long:
        tiling, ring = banded.ring_for(taps)
        launch(_forward, blocks, tiling, *values, N=ring["RING"], **constants)
    else:
        per_block(_forward, blocks, *values, N=length, **constants)
    return outs
