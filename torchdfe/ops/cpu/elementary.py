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


def _exp(x: Vector) -> Vector:
    info = _format(x)
    bias = info.maxexp - 1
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


def _log(x: Vector) -> Vector:
    info, bits = _format(x), _as_integer(x)
    exponent = bits.apply("sub", _as_integer(x.like(0.5**0.5))).apply("ashr", info.nmant)
    mantissa = _as_float(bits.apply("sub", exponent.apply("shl", info.nmant)), x)
    whole = Vector(x.builder, x.builder.sitofp(exponent.value, x.value.type))
    return whole * _LN2 + _twice_atanh((mantissa - 1.0) / (mantissa + 1.0))


def _logaddexp(a: Vector, b: Vector) -> Vector:
    high = a.at_least(b)
    small = _exp(a.at_most(b) - high)
    return high + _twice_atanh(small / (small + 2.0))


#: For arguments that do not overflow. What would underflow is 0.
exp = lanewise(1)(lambda x: [_exp(x[0])])
#: For positive, normal arguments.
log = lanewise(1)(lambda x: [_log(x[0])])
logaddexp = lanewise(1)(lambda a, b: [_logaddexp(a[0], b[0])])
