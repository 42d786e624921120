"""Arithmetic for the kernels: bounds that keep a NaN, and numbers that may be complex."""

import triton
import triton.language as tl

_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def minimum(first, second):
    """Once compiled, a plain `tl.minimum` would turn a NaN into the other number."""
    return tl.minimum(first, second, tl.PropagateNan.ALL)


@triton.jit
def maximum(first, second):
    return tl.maximum(first, second, tl.PropagateNan.ALL)


@triton.jit
def at_most(value, LIMIT: tl.constexpr):
    return minimum(value, tl.full([], LIMIT, value.dtype))


@triton.jit
def at_least(value, LIMIT: tl.constexpr):
    return maximum(value, tl.full([], LIMIT, value.dtype))


@triton.jit
def clip(value, LIMIT: tl.constexpr):
    return at_most(at_least(value, -LIMIT), LIMIT)


@triton.jit
def largest(values, AXIS: tl.constexpr):
    """`tl.max`, but a NaN stays."""
    if _INTERPRETED:  # where a reduction of our own would take one element at a time
        top = tl.max(values, AXIS) + tl.sum(tl.where(values != values, values, 0.0), AXIS)
    else:
        top = tl.reduce(values, AXIS, maximum)
    return top


@triton.jit
def sigmoid(value):
    return 1 / (1 + tl.exp(-value))


@triton.jit
def tanh(value):
    return 2 * sigmoid(2 * value) - 1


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
