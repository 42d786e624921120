"""The generalized Schur algorithm of `cpu.schur`, on tiles [ROWS, RING] of doubles.

Row j of Σ has the slot j % RING, so only L's own columns have to move. A generator is a triple:
the real parts, the imaginary parts, and its weight [ROWS].
A `shape` holds the taps' number, N_p and the window, all in samples, and the stride.
"""

# Triton builds tuples by adding them.
# mypy: disable-error-code="assignment"

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.banded import pass_on
from torchdfe.ops.cuda.lanes.tiles import load_double, pick, store, times
from torchdfe.ops.cuda.launch import Tiling, tiling
from torchdfe.ops.cuda.numbers import maximum

_PER_THREAD = 8


def tiles_for(taps: Tensor, stride: int) -> tuple[Tiling, dict[str, Any]]:
    """Return the tiling and the constants for taps [B, R·L]."""
    ring = triton.next_power_of_2(taps.shape[1])
    tiles = tiling(ring, torch.complex128, _PER_THREAD)
    return tiles, {"RING": ring, "COMPLEX": taps.is_complex(), "STRIDE": stride}


@triton.jit
def _first_columns(
    taps, rows, noise, vc, length, RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr
):
    """Return the first R columns of the Toeplitz matrix's L, less their ones, and their twins."""
    slots, columns, twins = tl.arange(0, RING)[None, :], (), ()
    for i in tl.static_range(STRIDE):
        real = tl.zeros([rows.shape[0], RING], tl.float64)
        imag = tl.zeros_like(real)
        for tap in range(i, length, STRIDE):
            at, later = rows[:, None] * length + tap, slots - i
            h_real, h_imag = load_double(
                taps, at + later, (later >= 0) & (tap + later < length), COMPLEX
            )
            own_real, own_imag = load_double(taps, at, at >= 0, COMPLEX)
            more_real, more_imag = times(h_real, h_imag, own_real, -own_imag)
            real, imag = real + more_real, imag + more_imag
        real, imag = real * vc[:, None], imag * vc[:, None]
        for k in tl.static_range(i):
            l_real, l_imag, weight = columns[k]
            own_real, own_imag = pick(l_real, slots == i), pick(l_imag, slots == i)
            own_real, own_imag = (weight * own_real)[:, None], (weight * own_imag)[:, None]
            less_real, less_imag = times(l_real, l_imag, own_real, -own_imag)
            real, imag = real - less_real, imag - less_imag
        pivot = maximum(pick(real, slots == i) + noise, noise)
        scale = tl.where(slots > i, 1 / pivot[:, None], 0.0)
        real, imag, below = real * scale, imag * scale, slots >= STRIDE
        columns = columns + ((real, imag, pivot),)
        twins = twins + ((tl.where(below, real, 0.0), tl.where(below, imag, 0.0), -pivot),)
    return columns, twins


@triton.jit
def _absorb(column, other, here, least, ADDS: tl.constexpr, COMPLEX: tl.constexpr):
    """Rotate a generator's entry `here` into a column of L. Return both."""
    l_real, l_imag, old = column
    w_real, w_imag, weight = other
    p_real, p_imag = pick(w_real, here), tl.zeros_like(old)
    if COMPLEX:
        p_imag = pick(w_imag, here)
    pivot = maximum(old + weight * (p_real * p_real + p_imag * p_imag), least)
    kept, gain = old / pivot, weight / pivot
    w_real, w_imag = tl.where(here, 0.0, w_real), tl.where(here, 0.0, w_imag)
    rest_real, rest_imag = pass_on(w_real, w_imag, l_real, -l_imag, p_real, p_imag, here)
    # The two forms are equal, but each cancels where the other does not.
    if ADDS:
        l_real, l_imag = l_real * kept[:, None], l_imag * kept[:, None]
    else:
        w_real, w_imag = rest_real, rest_imag
    real, imag = times(w_real, w_imag, (gain * p_real)[:, None], -(gain * p_imag)[:, None])
    return (l_real + real, l_imag + imag, pivot), (rest_real, rest_imag, weight * kept)


@triton.jit
def _entered(generator, h_real, h_imag, now):
    return tl.where(now, h_real, generator[0]), tl.where(now, h_imag, generator[1]), generator[2]


@triton.jit
def factor(
    taps, rows, variances, shape, kept,
    RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr,
):  # fmt: skip
    """Return ξ for the variances (σ², vc, va).

    `kept` is None, or where to store U = Lᴴ with 1/D on its diagonal, and D⁻¹L⁻¹h₀; and for which
    rows.
    """
    length, before, size, _ = shape
    noise, vc = variances[0].to(tl.float64), variances[1].to(tl.float64)
    columns, twins = _first_columns(taps, rows, noise, vc, length, RING, COMPLEX, STRIDE)
    xi, slots = tl.zeros_like(noise), tl.arange(0, RING)[None, :]
    w_real = tl.zeros([rows.shape[0], RING], tl.float64)
    w_imag, earlier = w_real, tl.broadcast_to((slots - STRIDE) & (RING - 1), w_real.shape)
    own, following = (w_real, w_real, -vc), (w_real, w_real, variances[2].to(tl.float64))
    for j in range(size):
        lag = (slots - j) & (RING - 1)
        here = lag == 0
        enters = (lag < length) & ((j == before) | (j == before + STRIDE))
        h_real, h_imag = load_double(taps, rows[:, None] * length + lag, enters, COMPLEX)
        own = _entered(own, h_real, h_imag, j == before)
        following = _entered(following, h_real, h_imag, j == before + STRIDE)
        w_real, w_imag = (
            tl.where(j == before, h_real, w_real),
            tl.where(j == before, h_imag, w_imag),
        )

        column, following = _absorb(columns[0], following, here, noise, True, COMPLEX)
        moved, waiting = (), ()
        for i in tl.static_range(STRIDE):
            column, twin = _absorb(column, twins[i], here, noise, False, COMPLEX)
            moved = moved + (twin,)
            if i > 0:
                waiting = waiting + (columns[i],)
        column, own = _absorb(column, own, here, noise, False, COMPLEX)
        l_real, l_imag, pivot = column
        shifted = tl.gather(l_real, earlier, 1), tl.gather(l_imag, earlier, 1), pivot
        columns, twins = waiting + (shifted,), moved

        y_real, y_imag, inverse = pick(w_real, here), pick(w_imag, here), 1 / pivot
        xi += (y_real * y_real + y_imag * y_imag) * inverse
        w_real, w_imag = pass_on(w_real, w_imag, l_real, -l_imag, y_real, y_imag, here)
        if kept is not None:
            at, live, row = rows * size + j, kept[2], tl.where(here, inverse[:, None], l_real)
            store(kept[0], at[:, None] * RING + lag, row, -l_imag, live[:, None], COMPLEX)
            store(kept[1], at, y_real * inverse, y_imag * inverse, live, COMPLEX)
    return xi
