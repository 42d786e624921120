"""exp and log of lanes, inlined and good to a few units in the last place."""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from torchdfe.ops.cpu.lanes import WIDTH, Vector, lanewise

_LN2 = math.log(2)


def _shortened(series: Sequence[float], terms: int, domain: Sequence[float]) -> list[float]:
    """Drop a power series' high Chebyshev terms on `domain`: nearly the best short polynomial."""
    short = Polynomial(series).convert(domain=domain, kind=Chebyshev).truncate(terms)
    return [float(value) for value in short.convert(kind=Polynomial).coef]


# (2^r - 1)/r for |r| ≤ 1/2, and 2·atanh(z)/z in powers of z² ≤ 1/9; by the bits of a float.
_EXP_SERIES = [_LN2**n / math.factorial(n) for n in range(1, 14)]
_LOG_SERIES = [2 / (2 * n + 1) for n in range(17)]
_EXP = {32: _shortened(_EXP_SERIES, 5, [-0.5, 0.5]), 64: _EXP_SERIES}
_LOG = {32: _shortened(_LOG_SERIES, 5, [0, 1 / 9]), 64: _LOG_SERIES}


def _format(x: Vector) -> np.finfo:
    return np.finfo(np.float32 if isinstance(x.value.type.element, ir.FloatType) else np.float64)


def _as_integer(x: Vector) -> Vector:
    kind = ir.VectorType(ir.IntType(_format(x).bits), WIDTH)
    return Vector(x.builder, x.builder.bitcast(x.value, kind))


def _as_float(bits: Vector, like: Vector) -> Vector:
    return Vector(bits.builder, bits.builder.bitcast(bits.value, like.value.type))


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _exp(x: Vector, lift: int = 0) -> Vector:
    """exp(x)·2^lift."""
    info = _format(x)
    bias = info.maxexp - 1 + lift
    power = (x * (1 / _LN2)).at_least(-float(bias))
    # Adding this rounds to a whole number, and leaves the biased exponent in the low bits. At the
    # floor that exponent is 0, and so is the result.
    magic = 1.5 * 2.0**info.nmant + bias
    rounded = power + magic
    rest = power - (rounded - magic)
    scale = _as_float(_as_integer(rounded).apply("shl", info.nmant), x)
    return (_polynomial(rest, _EXP[info.bits]) * rest + 1.0) * scale


def _twice_atanh(z: Vector) -> Vector:
    return z * _polynomial(z * z, _LOG[_format(z).bits])


def _log_ratio(a: Vector, b: Vector) -> Vector:
    """ln(a/b), also where a/b would overflow."""
    builder, places = a.builder, _format(a).nmant
    # A float's bits are nearly its log, so this is the power of two that brings b close to a.
    gap = _as_integer(a).apply("sub", _as_integer(b)).apply("add", 1 << (places - 1))
    b = _as_float(_as_integer(b).apply("add", gap.apply("and_", -1 << places)), b)
    z = (a - b) / (a + b)
    if places > 32:  # AVX2 shifts and converts only 32-bit integers
        top = builder.trunc(gap.apply("lshr", 32).value, ir.VectorType(ir.IntType(32), WIDTH))
        gap, places = Vector(builder, top), places - 32
    whole = Vector(builder, builder.sitofp(gap.apply("ashr", places).value, z.value.type))
    return whole * _LN2 + _twice_atanh(z)


def _logaddexp(a: Vector, b: Vector) -> Vector:
    high = a.at_least(b)
    small = _exp(a.at_most(b) - high)
    return high + _twice_atanh(small / (small + 2.0))


#: For arguments that do not overflow. What would underflow is 0.
exp = lanewise(1)(lambda x: [_exp(x[0])])
#: exp(x)·2^110 for x ≤ 0. That nearly doubles float32's range, and leaves room for long sums.
lifted_exp = lanewise(1)(lambda x: [_exp(x[0], lift=110)])
#: For positive, normal arguments.
log_ratio = lanewise(1)(lambda a, b: [_log_ratio(a[0], b[0])])
logaddexp = lanewise(1)(lambda a, b: [_logaddexp(a[0], b[0])])
