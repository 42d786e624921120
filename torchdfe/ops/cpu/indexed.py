"""Lanes as indices, so that each block can follow a path of its own through a tile.

An index is a whole number held as a float. As everywhere in a tile, it is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.lanes import WIDTH, Vector, lanewise, pack, shuffle, unpack, where

FEW = 8
_INDICES = ir.VectorType(cgutils.int32_t, WIDTH)


def _spread(builder: Any, value: Any, kind: ir.VectorType) -> Any:
    narrow = builder.trunc(value, kind.element)
    first = builder.insert_element(ir.Constant(kind, None), narrow, cgutils.int32_t(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def _addresses(builder: Any, kind: Any, tile: Any, at: Any, index: Any) -> list[list[Any]]:
    """For each part, where each lane's own element of tile[at + index] lies."""
    parts = kind.lanes.parts
    offsets = builder.mul(builder.fptosi(index, _INDICES), _INDICES([parts * WIDTH] * WIDTH))
    offsets = builder.add(offsets, _INDICES(list(range(WIDTH))))
    start = builder.gep(builder.extract_value(tile, 1), [builder.mul(at, at.type(parts * WIDTH))])
    addresses = []
    for part in range(parts):
        pointers = builder.gep(builder.gep(start, [at.type(part * WIDTH)]), [at])
        # LLVM takes a vector of indices, but llvmlite's constructor does not.
        pointers.indices, pointers.type = [offsets], ir.VectorType(start.type, WIDTH)
        addresses.append(pointers)
    return addresses


def _masked(builder: Any, name: str, bits: int, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{name}.v{WIDTH}f{bits}.v{WIDTH}p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


_ALL = cgutils.int32_t(4), ir.VectorType(ir.IntType(1), WIDTH)([1] * WIDTH)  # alignment and mask


@intrinsic
def gather(_: Any, tile: Any, at: Any, index: Any) -> Any:
    """Return tile[at + index], for a scalar `at`."""
    bits, vector = tile.lanes.bits, tile.lanes.vector

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            _masked(builder, "gather", bits, vector, [pointers, *_ALL, vector(None)])
            for pointers in _addresses(builder, tile, *values)
        ]
        return pack(builder, [Vector(builder, part) for part in parts])

    return tile.lanes(tile, types.intp, index), generate


@inline
def _pick_of_four(tile: Any, at: int, step: int, index: Any) -> Any:
    low = where(index < 0.5, tile[at], tile[at + step])
    high = where(index < 2.5, tile[at + 2 * step], tile[at + 3 * step])
    return where(index < 1.5, low, high)


@inline
def pick(tile: Any, at: int, step: int, index: Any) -> Any:
    """Return tile[at + index·step] for indices below FEW. It reads them all, and beats `gather`."""
    high = _pick_of_four(tile, at + 4 * step, step, index - 4.0)
    return where(index < 3.5, _pick_of_four(tile, at, step, index), high)


@intrinsic
def scatter(_: Any, tile: Any, index: Any, value: Any) -> Any:
    """Set tile[index], in a real tile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (part,) = unpack(context, builder, value, values[2], tile.lanes.bits)
        (pointers,) = _addresses(builder, tile, values[0], cgutils.intp_t(0), values[1])
        _masked(builder, "scatter", tile.lanes.bits, ir.VoidType(), [part.value, pointers, *_ALL])
        return context.get_dummy_value()

    return types.none(tile, index, value), generate


@intrinsic
def tag(_: Any, value: Any, index: Any, mask: Any) -> Any:
    """Put a scalar index in place of the low bits of each lane, those of `mask`.

    Any higher bits that are set in the index flip those of the lanes.
    """
    kind = ir.VectorType(ir.IntType(value.bits), WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        high = _spread(builder, builder.not_(values[2]), kind)
        bits = builder.and_(builder.bitcast(values[0], kind), high)
        return builder.bitcast(builder.xor(bits, _spread(builder, values[1], kind)), value.vector)

    return value(value, types.intp, types.intp), generate


@intrinsic
def tag_of(_: Any, value: Any, mask: Any) -> Any:
    """Return the indices that `tag` put in."""
    kind = ir.VectorType(ir.IntType(value.bits), WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = builder.trunc(builder.bitcast(values[0], kind), _INDICES)
        low = builder.and_(low, _spread(builder, values[1], _INDICES))
        return builder.sitofp(low, value.vector)

    return value(value, types.intp), generate


@lanewise(1)
def whole_part(x: list[Vector]) -> list[Vector]:
    builder, value = x[0].builder, x[0].value
    return [Vector(builder, builder.sitofp(builder.fptosi(value, _INDICES), value.type))]
