"""`Tile`: scratch memory of lanes, and the transposes between it and batch-first arrays."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.lanes import WIDTH, Lanes, Vector, pack, shuffle, unpack

_SIDE = 8


class Tile(types.Type):
    """An array of `Lanes`. Indices are not checked, and do not wrap around."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes = lanes
        super().__init__(f"Tile({lanes})")


def _element(kind: Any) -> Lanes:
    """The lanes that hold the elements of a tile, an array or a scalar type."""
    if isinstance(kind, Tile):
        return kind.lanes
    parts = 2 if isinstance(kind.dtype, types.Complex) else 1
    return Lanes(kind.dtype.bitwidth // parts, parts)


def _float(kind: Any) -> Any:
    return types.float32 if _element(kind).bits == 32 else types.float64


@register_model(Tile)
class _TileModel(models.StructModel):
    def __init__(self, manager: Any, kind: Tile) -> None:
        owner, data = types.MemInfoPointer(_float(kind)), types.CPointer(_float(kind))
        super().__init__(manager, kind, [("meminfo", owner), ("data", data)])


@intrinsic
def tile(_: Any, like: Any, count: Any) -> Any:
    """Allocate `count` lanes with the element type of `like`: an array, or a type as np.float64."""
    kind = Tile(_element(like))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = context.cast(builder, values[1], signature.args[1], types.intp)
        size = builder.mul(length, length.type(WIDTH * kind.lanes.parts * kind.lanes.bits // 8))
        out = cgutils.create_struct_proxy(kind)(context, builder)
        out.meminfo = context.nrt.meminfo_alloc_aligned(builder, size, 64)
        out.data = builder.bitcast(context.nrt.meminfo_data(builder, out.meminfo), out.data.type)
        return out._getvalue()

    return kind(like, count), generate


@intrinsic
def local(_: Any, like: Any, count: Any) -> Any:
    """Like `tile`, but on the stack, whence LLVM can move it to registers. Call it first."""
    kind = Tile(_element(like))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        space = builder.alloca(ir.ArrayType(kind.lanes.vector, kind.lanes.parts), values[1])
        space.align = 64
        out = cgutils.create_struct_proxy(kind)(context, builder)
        out.data = builder.bitcast(space, out.data.type)
        return out._getvalue()

    return kind(like, types.intp), generate


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return args[0].lanes(args[0], types.intp) if isinstance(args[0], Tile) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return types.none(args[0], types.intp, args[2]) if isinstance(args[0], Tile) else None


def _vector_at(builder: Any, scalars: Any, index: Any, length: int) -> Any:
    kind = ir.VectorType(scalars.type.pointee, length)
    return builder.bitcast(builder.gep(scalars, [index], inbounds=True), kind.as_pointer())


def _places(builder: Any, kind: Tile, value: Any, index: Any) -> list[Any]:
    data, parts = builder.extract_value(value, 1), kind.lanes.parts
    start = builder.mul(index, index.type(parts * WIDTH))
    starts = [builder.add(start, index.type(part * WIDTH)) for part in range(parts)]
    return [_vector_at(builder, data, at, WIDTH) for at in starts]


@lower_builtin(operator.getitem, Tile, types.Integer)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    places = _places(builder, signature.args[0], *values)
    return pack(builder, [Vector(builder, builder.load(place, align=64)) for place in places])


@lower_builtin(operator.setitem, Tile, types.Integer, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    parts = unpack(context, builder, signature.args[2], values[2], kind.lanes.bits)
    parts += [parts[0].like(0.0)] * (kind.lanes.parts - len(parts))
    for part, place in zip(parts, _places(builder, kind, *values[:2]), strict=True):
        builder.store(part.value, place, align=64)
    return context.get_dummy_value()


@intrinsic
def scalars(_: Any, source: Any) -> Any:
    """Return a pointer to the floats of a tile or a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_helper(builder, source, values[0]).data
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return types.CPointer(_float(source))(source), generate


@intrinsic
def vector_at(_: Any, floats: Any, index: Any) -> Any:
    """Return the WIDTH values from floats[index] on, for a pointer from `scalars`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_at(builder, values[0], values[1], WIDTH), align=4)

    return Lanes(floats.dtype.bitwidth)(floats, types.intp), generate


@intrinsic
def _parts(_: Any, source: Any) -> Any:
    return types.intp(source), lambda *_: cgutils.intp_t(_element(source).parts)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the two squares that stand side by side in 8 vectors."""
    # Three rounds that swap ever smaller sub-blocks; each shuffle is one instruction on AVX.
    for apart, *orders in [
        (4, [0, 1, 2, 3, 16, 17, 18, 19], [4, 5, 6, 7, 20, 21, 22, 23]),
        (2, [0, 16, 1, 17, 4, 20, 5, 21], [2, 18, 3, 19, 6, 22, 7, 23]),
        (1, [0, 16, 1, 17, 4, 20, 5, 21], [2, 18, 3, 19, 6, 22, 7, 23]),
    ]:
        for i in (i for i in range(_SIDE) if not i & apart):
            pair = rows[i], rows[i + apart]
            rows[i], rows[i + apart] = (
                shuffle(builder, *pair, order + [j + _SIDE for j in order]) for order in orders
            )
    return rows


def _transposition(is_load: bool) -> Any:
    """Make a copy between 8 vectors of `lanes`, and 8 floats in each of WIDTH rows of `array`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def places(pointer: Any, start: Any, apart: Any, count: int, length: int) -> list[Any]:
            starts = [builder.add(start, builder.mul(apart, apart.type(i))) for i in range(count)]
            return [_vector_at(builder, pointer, index, length) for index in starts]

        lanes, at, array, start, width = values
        vectors = places(lanes, at, cgutils.intp_t(WIDTH), _SIDE, WIDTH)
        rows, order = places(array, start, width, WIDTH, _SIDE), list(range(WIDTH))
        if is_load:
            halves = [builder.load(place, align=4) for place in rows]
            joined = [shuffle(builder, halves[i], halves[i + _SIDE], order) for i in range(_SIDE)]
            found, targets = _transposed(builder, joined), vectors
        else:
            joined = _transposed(builder, [builder.load(place, align=64) for place in vectors])
            sides, targets = (order[:_SIDE], order[_SIDE:]), rows
            found = [shuffle(builder, both, both, side) for side in sides for both in joined]
        for value, place in zip(found, targets, strict=True):
            builder.store(value, place, align=4)
        return context.get_dummy_value()

    def typed(_: Any, lanes: Any, at: Any, array: Any, start: Any, width: Any) -> Any:
        return types.none(lanes, types.intp, array, types.intp, types.intp), generate

    return intrinsic(typed)


load_eight, store_eight = _transposition(True), _transposition(False)


@subroutine
def _load(lanes: Any, array: Any, start: int, width: int, end: int) -> None:
    if width >= _SIDE and start + WIDTH * width <= end:
        for i in range(0, width, _SIDE):
            at = min(i, width - _SIDE)
            load_eight(lanes, at * WIDTH, array, start + at, width)
        return
    for i in range(width):
        for lane in range(WIDTH):
            at = start + lane * width + i
            # Spare lanes repeat the first row, whose values are known to be harmless.
            at = at if at < end else min(start + i, end - 1)
            lanes[i * WIDTH + lane] = array[at]


@subroutine
def _store(lanes: Any, array: Any, start: int, width: int, end: int) -> None:
    if width >= _SIDE and start + WIDTH * width <= end:
        for i in range(0, width, _SIDE):
            at = min(i, width - _SIDE)
            store_eight(lanes, at * WIDTH, array, start + at, width)
        return
    for lane in range(WIDTH):
        at = start + lane * width
        for i in range(min(width, end - at)):
            array[at + i] = lanes[i * WIDTH + lane]


@inline
def load(lanes: Any, array: Any, first: int, width: int) -> None:
    """Fill lanes[:width] from WIDTH rows of `array`, read as rows of `width` items."""
    parts = _parts(array)
    _load(scalars(lanes), scalars(array), first * width * parts, width * parts, array.size * parts)


@intrinsic
def _moved(_: Any, floats: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]], inbounds=True)

    return floats(floats, types.intp), generate


@inline
def load_at(lanes: Any, at: int, array: Any, first: int) -> None:
    """Fill the lanes from `at` on with WIDTH rows of a matrix."""
    parts = _parts(array)
    place, width = _moved(scalars(lanes), at * parts * WIDTH), array.shape[1] * parts
    _load(place, scalars(array), first * width, width, array.size * parts)


@inline
def store(lanes: Any, array: Any, first: int, width: int) -> None:
    """The reverse of `load`. Lanes past the end of `array` are dropped."""
    parts = _parts(array)
    _store(scalars(lanes), scalars(array), first * width * parts, width * parts, array.size * parts)


@inline
def clear(lanes: Any, count: int) -> None:
    for i in range(count):
        lanes[i] = 0.0
