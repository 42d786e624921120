"""Probabilities of unlimited range, for sums over paths.

A weight is m·2^e, held as complex lanes: the whole number e, then the mantissa m. Sums and
products of weights need no exp and no log, and unlike plain probabilities they never underflow.
In max-log a weight is real lanes: its logarithm, which takes the place of e. The same code then
serves both, for LLVM drops the work on mantissas that nobody stores.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, Lanes, Vector, join, lanewise, maximum, real, splat
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.tables import entry

LN2 = math.log(2)
# Mantissas drift by a few bits a step, so they can go this many steps without `rescale`.
RESCALE_EVERY = 4


def _bits(x: Vector) -> tuple[Vector, int, int]:
    """Return x's bits as integers, the number of them in the fraction, and the exponent's bias."""
    info = np.finfo(np.float32 if isinstance(x.value.type.element, ir.FloatType) else np.float64)
    whole = x.builder.bitcast(x.value, ir.VectorType(ir.IntType(info.bits), WIDTH))
    return Vector(x.builder, whole), info.nmant, info.maxexp - 1


def _from_bits(bits: Vector, like: Vector) -> Vector:
    return Vector(bits.builder, bits.builder.bitcast(bits.value, like.value.type))


def _power_of_two(x: Vector) -> Vector:
    """The sum leaves the biased exponent in the low bits."""
    _, places, bias = _bits(x)
    biased = (x + (2.0**places + bias)).at_least(2.0**places)
    return _from_bits(_bits(biased)[0].apply("shl", places), x)


@lanewise(1)
def _scaled(x: list[Vector], power: list[Vector]) -> list[Vector]:
    """x·2^power for a whole number power ≤ 0."""
    builder, kind = x[0].builder, x[0].value.type
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    if "+avx512f" in features and kind.element == ir.FloatType():  # one instruction, not four
        all_lanes, usual_rounding = ir.IntType(WIDTH)(-1), cgutils.int32_t(4)
        values = [x[0].value, power[0].value, x[0].value, all_lanes, usual_rounding]
        signature = ir.FunctionType(kind, [value.type for value in values])
        name = "llvm.x86.avx512.mask.scalef.ps.512"
        scalef = cgutils.get_or_insert_function(builder.module, signature, name)
        return [Vector(builder, builder.call(scalef, values))]
    return [x[0] * _power_of_two(power[0])]


@lanewise(1)
def _rounded(x: list[Vector]) -> list[Vector]:
    builder, kind = x[0].builder, x[0].value.type
    name = f"llvm.rint.v{WIDTH}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
    return [Vector(builder, builder.call(function, [x[0].value]))]


@lanewise()
def _carried(weight: list[Vector]) -> list[Vector]:
    """The same weight with its mantissa between 1 and 2."""
    if len(weight) == 1:
        return weight
    (bits, places, bias), like = _bits(weight[1]), weight[1]
    carry = _from_bits(bits.apply("lshr", places).apply("or_", (bias + places) << places), like)
    fraction = bits.apply("and_", (1 << places) - 1).apply("or_", bias << places)
    return [weight[0] + (carry - (2.0**places + bias)), _from_bits(fraction, like)]


@intrinsic
def in_form_of(_: Any, like: Any, pair: Any) -> Any:
    """Return the pair (e, m) as a weight of the kind of `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[1] if like.parts == 2 else builder.extract_value(values[1], 0)

    return Lanes(pair.bits, like.parts)(like, pair), generate


exponent = real
mantissa = lanewise(1)(lambda a: a[1:] or [a[0].like(1.0)])
#: The weight 1. Its exponent is -0, because adding that compiles to nothing.
certain = lanewise()(lambda a: [a[0].like(-0.0), a[0].like(1.0)][: len(a)])
times = lanewise()(lambda a, b: [a[0] + b[0], *(x * y for x, y in zip(a[1:], b[1:], strict=True))])


@inline
def from_log(like: Any, value: Any, max_log: bool) -> Any:
    if max_log:
        return in_form_of(like, join(value, splat(value, 1.0)))
    whole = _rounded(value * (1 / LN2))
    # The clip matters only for values so large that rounding has taken all of the rest.
    return in_form_of(like, join(whole, exp(clip(value - whole * LN2, 0.5))))


@inline
def log_of_ratio(a: Any, b: Any, max_log: bool) -> Any:
    gap = exponent(a) - exponent(b)
    return gap if max_log else gap * LN2 + log_ratio(mantissa(a), mantissa(b))


@inline
def relative(weight: Any, top: Any, max_log: bool) -> Any:
    """Return weight/2^top as a plain number. In max-log, whatever is below the top counts as 0."""
    return _scaled(mantissa(weight), (exponent(weight) - top) * (1e30 if max_log else 1.0))


@inline
def _product(a: Any, b: Any, at: Any, pairs: Any, row: int) -> Any:
    return times(a[at[0] + entry(pairs, 2 * row)], b[at[1] + entry(pairs, 2 * row + 1)])


@inline
def sum_of_products(
    a: Any, b: Any, at: Any, pairs: Any, first: int, count: int, max_log: bool
) -> Any:
    """Sum a[at[0] + i]·b[at[1] + j] over `count` rows (i, j) of `pairs`, from row `first`."""
    term = _product(a, b, at, pairs, first)
    if count == 1:
        return term
    top = exponent(term)
    for k in range(1, count):
        top = maximum(top, exponent(_product(a, b, at, pairs, first + k)))
    total = relative(term, top, max_log)
    for k in range(1, count):
        total += relative(_product(a, b, at, pairs, first + k), top, max_log)
    return in_form_of(term, join(top, total))


@inline
def rescale(weights: Any, at: int, count: int, keep_scale: bool) -> None:
    """Bring the mantissas back near 1 and, unless `keep_scale`, the largest exponent to 0."""
    top = exponent(weights[at])
    for i in range(1, count):
        top = maximum(top, exponent(weights[at + i]))
    top *= 0.0 if keep_scale else 1.0
    for i in range(count):
        weights[at + i] = _carried(weights[at + i] - top)
