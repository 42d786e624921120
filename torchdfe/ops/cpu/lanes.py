"""`Lanes`: a Numba type for a real or complex SIMD vector, with its arithmetic.

LLVM's loop vectoriser gives up silently, on a branch or on two arrays that may overlap. An
explicit vector type cannot fail that way, and LLVM splits it to fit the registers of any CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

WIDTH = 16


class Lanes(types.Type):
    """WIDTH floats of `bits` bits; or, if `parts` is 2, real parts and imaginary parts."""

    def __init__(self, bits: int, parts: int = 1) -> None:
        self.bits, self.parts = bits, parts
        self.scalar = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, WIDTH)
        super().__init__(f"Lanes({bits}, {parts})")


class Mask(types.Type):
    """The outcome of comparing lanes."""

    def __init__(self) -> None:
        super().__init__("Mask")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        pair = ir.LiteralStructType([kind.vector] * 2)
        super().__init__(manager, kind, kind.vector if kind.parts == 1 else pair)


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Mask) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))


class Vector:
    """An LLVM vector under construction, so that code generators can use operators."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, ir.Constant(self.value.type, [other] * WIDTH))

    def apply(self, instruction: str, other: "Vector | float", **options: Any) -> "Vector":
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(self.value, self.like(other).value, **options))

    # `contract` allows fused multiply-adds, and no other liberty with rounding.
    def __add__(self, other: "Vector | float") -> "Vector":
        return self.apply("fadd", other, flags=["contract"])

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.apply("fsub", other, flags=["contract"])

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.apply("fmul", other, flags=["contract"])

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.apply("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def compare(self, relation: str, other: "Vector | float") -> ir.Value:
        return self.builder.fcmp_ordered(relation, self.value, self.like(other).value)

    def unless(self, mask: ir.Value, other: "Vector | float") -> "Vector":
        return Vector(self.builder, self.builder.select(mask, self.like(other).value, self.value))

    def at_least(self, other: "Vector | float") -> "Vector":
        return self.unless(self.compare("<", other), other)

    def at_most(self, other: "Vector | float") -> "Vector":
        return self.unless(self.compare(">", other), other)


def unpack(context: Any, builder: Any, kind: Any, value: Any, bits: int) -> list[Vector]:
    """Return the real and any imaginary part of lanes or a scalar, as vectors of `bits` bits."""
    target = Lanes(bits).vector
    if isinstance(kind, Lanes):
        parts = [value] if kind.parts == 1 else [builder.extract_value(value, i) for i in (0, 1)]
        if kind.bits != bits:
            convert = builder.fpext if bits > kind.bits else builder.fptrunc
            parts = [convert(part, target) for part in parts]
        return [Vector(builder, part) for part in parts]
    if isinstance(kind, types.Complex):
        kind, parts = kind.underlying_float, [builder.extract_value(value, i) for i in (0, 1)]
    else:
        parts = [value]
    element = types.float32 if bits == 32 else types.float64
    vectors = []
    for part in parts:
        scalar = context.cast(builder, part, kind, element)
        first = builder.insert_element(ir.Constant(target, None), scalar, cgutils.int32_t(0))
        vectors.append(Vector(builder, shuffle(builder, first, first, [0] * WIDTH)))
    return vectors


def pack(builder: Any, parts: list[Vector]) -> Any:
    values = [part.value for part in parts]
    return values[0] if len(values) == 1 else cgutils.make_anonymous_struct(builder, values)


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(cgutils.int32_t, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _common(*kinds: Any) -> Lanes | None:
    """The type of a result. Scalars take the precision of the lanes that they meet."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    if not lanes or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        return None
    is_complex = any(isinstance(k, types.Complex) or getattr(k, "parts", 1) == 2 for k in kinds)
    return Lanes(max(kind.bits for kind in lanes), 1 + is_complex)


def _operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    """Teach Numba `function` of lanes and lanes or scalars."""

    @type_callable(function)
    def typer(_: Any) -> Any:
        return lambda a, b: _common(a, b) and (result or _common(a, b))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = emit(*_operands(context, builder, signature.args, values))
        return out if result else pack(builder, out)

    for kinds in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(function, *kinds)(lower)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[list[Vector]]:
    bits = max(kind.bits for kind in kinds if isinstance(kind, Lanes))
    return [unpack(context, builder, *pair, bits) for pair in zip(kinds, values, strict=True)]


def _add(a: list[Vector], b: list[Vector]) -> list[Vector]:
    return [x + y for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(a: list[Vector], b: list[Vector]) -> list[Vector]:
    return [x - y for x, y in zip(a, b, strict=False)] + a[len(b) :] + [-y for y in b[len(a) :]]


def _multiply(a: list[Vector], b: list[Vector]) -> list[Vector]:
    if len(a) == len(b) == 2:
        return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]
    return [x * y for x in a for y in b]


def _divide(a: list[Vector], b: list[Vector]) -> list[Vector]:
    (divisor,) = b
    return [x / divisor for x in a]


for _functions, _emit in [
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv, operator.itruediv), _divide),
]:
    for _function in _functions:
        _operator(_function, _emit)
_operator(operator.lt, lambda a, b: a[0].compare("<", b[0]), Mask())
_operator(operator.gt, lambda a, b: a[0].compare(">", b[0]), Mask())


def lanewise(parts: int | None = None, bits: int | None = None) -> Callable[..., Any]:
    """Make a kernel function of one or two arguments from a generator of its code.

    The generator gets each argument as a list of parts, and returns `parts` of them, of `bits`
    bits; by default the same as the arguments.
    """

    def decorate(emit: Callable[..., list[Vector]]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return pack(builder, emit(*_operands(context, builder, signature.args, values)))

        def typed(*kinds: Any) -> Any:
            common = _common(*kinds)
            return common and (Lanes(bits or common.bits, parts or common.parts)(*kinds), generate)

        if emit.__code__.co_argcount == 1:
            return intrinsic(lambda _, a: typed(a))
        return intrinsic(lambda _, a, b: typed(a, b))

    return decorate


def _dot(a: list[Vector], b: list[Vector]) -> list[Vector]:
    return [a[0] * b[0] + a[1] * b[1] if len(a) == len(b) == 2 else a[0] * b[0]]


#: Of each part of the first argument, and a real second one.
maximum = lanewise()(lambda a, b: [part.at_least(b[0]) for part in a])
minimum = lanewise()(lambda a, b: [part.at_most(b[0]) for part in a])
conj = lanewise()(lambda a: [a[0], *(-part for part in a[1:])])
#: Re(conj(a)·b), the dot product of a and b as points of the plane.
dot = lanewise(1)(_dot)
squared = lanewise(1)(lambda a: _dot(a, a))
#: The second argument, a scalar, in every lane of the first one's precision.
splat = lanewise()(lambda a, b: b + [a[0].like(0.0)] * (len(a) - len(b)))
real = lanewise(1)(lambda a: a[:1])
imag = lanewise(1)(lambda a: a[1:])
join = lanewise(2)(lambda a, b: a + b)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.is_not_null(builder, builder.bitcast(values[0], ir.IntType(WIDTH)))

    return types.boolean(mask), generate


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Take `chosen` in the lanes of `mask` and `other` elsewhere; both real or both complex."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _operands(context, builder, signature.args[1:], values[1:])
        return pack(builder, [y.unless(values[0], x) for x, y in zip(a, b, strict=True)])

    common = _common(chosen, other)
    return common and (common(mask, chosen, other), generate)
