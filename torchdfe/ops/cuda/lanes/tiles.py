"""Tiles of numbers that may be complex, as their two parts."""

import triton
import triton.language as tl


@triton.jit
def pick(values, here):
    """Return the entries of `values` in the one column where `here` holds."""
    return tl.sum(tl.where(here, values, 0.0), 1)


@triton.jit
def load(pointer, index, mask, COMPLEX: tl.constexpr):
    """Return both parts of real or complex numbers, and 0 outside the mask."""
    if COMPLEX:
        real = tl.load(pointer + 2 * index, mask, 0.0)
        imag = tl.load(pointer + 2 * index + 1, mask, 0.0)
    else:
        real = tl.load(pointer + index, mask, 0.0)
        imag = tl.zeros_like(real)
    return real, imag


@triton.jit
def load_double(pointer, index, mask, COMPLEX: tl.constexpr):
    real, imag = load(pointer, index, mask, COMPLEX)
    return real.to(tl.float64), imag.to(tl.float64)


@triton.jit
def store(pointer, index, real, imag, mask, COMPLEX: tl.constexpr):
    if COMPLEX:
        tl.store(pointer + 2 * index, real, mask)
        tl.store(pointer + 2 * index + 1, imag, mask)
    else:
        tl.store(pointer + index, real, mask)


@triton.jit
def times(a_real, a_imag, b_real, b_imag):
    return tl.fma(a_real, b_real, -a_imag * b_imag), tl.fma(a_real, b_imag, a_imag * b_real)


@triton.jit
def inner(a_real, a_imag, b_real, b_imag):
    """Return Σ a·b along the second axis."""
    real, imag = times(a_real, a_imag, b_real, b_imag)
    return tl.sum(real, 1), tl.sum(imag, 1)
