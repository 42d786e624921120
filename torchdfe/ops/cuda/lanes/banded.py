"""The factorization of `cuda.band`, with the corner in a tile [ROWS, RING, RING] of doubles.

It is a ring in both directions, so that nothing moves: index j has slot j % RING.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.tiles import times
from torchdfe.ops.cuda.launch import Tiling, tiling

_PER_THREAD = 8


def ring_for(taps: Tensor) -> tuple[Tiling, dict[str, Any]]:
    """Return the tiling and the constants for a band as wide as `taps` [..., L] are many."""
    ring = triton.next_power_of_2(taps.shape[-1])
    wide = torch.promote_types(taps.dtype, torch.float64)
    tiles = tiling(ring * ring, wide, _PER_THREAD)
    return tiles, {"RING": ring, "COMPLEX": taps.is_complex()}


@triton.jit
def add_outer(real, imag, g_real, g_imag, weight, COMPLEX: tl.constexpr):
    """Add weight·conj(g[a])·g[b] to entry (a, b)."""
    a_real, a_imag = (g_real * weight[:, None])[:, :, None], (g_imag * weight[:, None])[:, :, None]
    real = tl.fma(a_real, g_real[:, None, :], real)
    if COMPLEX:
        real = tl.fma(a_imag, g_imag[:, None, :], real)
        imag = tl.fma(-a_imag, g_real[:, None, :], tl.fma(a_real, g_imag[:, None, :], imag))
    return real, imag


@triton.jit
def take_row(real, imag, here, COMPLEX: tl.constexpr):
    """Return the row of the slot `here`, and the corner without that row and its column."""
    cross = here[:, :, None] | here[:, None, :]
    row_real = tl.sum(tl.where(here[:, :, None], real, 0.0), 1)
    row_imag = tl.zeros_like(row_real)
    if COMPLEX:
        row_imag = tl.sum(tl.where(here[:, :, None] & ~here[:, None, :], imag, 0.0), 1)
        imag = tl.where(cross, 0.0, imag)
    return row_real, row_imag, tl.where(cross, 0.0, real), imag


@triton.jit
def pass_on(real, imag, row_real, row_imag, own_real, own_imag, here):
    """Eliminate the slot `here` from a right-hand side: subtract conj(row)·own from the rest."""
    less_real, less_imag = times(row_real, -row_imag, own_real[:, None], own_imag[:, None])
    return tl.where(here, 0.0, real - less_real), tl.where(here, 0.0, imag - less_imag)
