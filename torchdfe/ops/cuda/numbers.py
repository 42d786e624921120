"""Arithmetic for all kernels: bounds that keep a NaN, and the hardware's quick functions."""

import math

import torch
import triton
import triton.language as tl
from triton.language.extra import libdevice

INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)
#: Whether the kernels become NVIDIA's PTX.
IS_PTX = tl.constexpr(not (triton.knobs.runtime.interpret or torch.version.hip))
LOG2E, LN2 = tl.constexpr(1 / math.log(2)), tl.constexpr(math.log(2))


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
    if INTERPRETED:  # where a reduction of our own would take one element at a time
        top = tl.max(values, AXIS) + tl.sum(tl.where(values != values, values, 0.0), AXIS)
    else:
        top = tl.reduce(values, AXIS, maximum)
    return top


@triton.jit
def log2(value):
    """One instruction, where `tl.log2` is a polynomial of some 25."""
    return libdevice.fast_log2f(value) if IS_PTX and value.dtype == tl.float32 else tl.log2(value)


@triton.jit
def divide(above, below):
    """A quotient whose divisor is between 2⁻¹²⁶ and 2¹²⁶, or counts as infinite."""
    is_quick: tl.constexpr = IS_PTX and below.dtype == tl.float32
    return libdevice.fast_dividef(above, below) if is_quick else above / below


@triton.jit
def reciprocal(value):
    return divide(tl.full([], 1, value.dtype), value)


@triton.jit
def sigmoid(value):
    return reciprocal(1 + tl.exp2(value * -LOG2E))


@triton.jit
def tanh(value):
    return 2 * sigmoid(2 * value) - 1
