"""Where the lanes of an edge find their posteriors.

With words side by side, the lanes are one bit of 16 words. With checks side by side they are 16
bits of one word, which in a quasi-cyclic code mostly follow each other. Either way an edge's
*place* is the offset of 16 floats. Where a circulant wraps around or a layer ends, the place is
negative, and -place points to the edge's *pieces*: pairs of an offset and a mask of lanes, up to a
mask of 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.lanes import WIDTH, splat
from torchdfe.ops.cpu.tiles import vector_at

_ALL_LANES = (1 << WIDTH) - 1


def checks_side_by_side(edges: np.ndarray, layers: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Return the places, the pieces and the layers of a graph whose checks are groups of 16."""
    groups, shapes, at = [], np.array(layers), 0
    for checks, degree in zip(layers[::2], layers[1::2], strict=True):
        bits = edges[at : at + checks * degree].reshape(checks, degree)
        bits = np.pad(bits, ((0, -checks % WIDTH), (0, 0)), constant_values=-1)
        groups.append(bits.reshape(-1, WIDTH, degree).transpose(0, 2, 1).reshape(-1, WIDTH))
        at += checks * degree
    shapes[::2] = -(-shapes[::2] // WIDTH)

    bits = np.concatenate(groups)
    offsets = bits - np.arange(WIDTH)
    places, pieces = offsets[:, 0].copy(), [0]
    for edge in np.flatnonzero((offsets != offsets[:, :1]).any(1)):
        masks: dict[int, int] = {}
        for lane, bit in enumerate(bits[edge].tolist()):
            if bit >= 0:
                masks[bit - lane] = masks.get(bit - lane, 0) | 1 << lane
        places[edge] = -len(pieces)
        pieces += [*(value for piece in masks.items() for value in piece), 0, 0]
    return places.astype(np.int32), np.array(pieces, np.int32), shapes


@intrinsic
def unchecked(_: Any, array: Any) -> Any:
    """Return a pointer to an array's items. An index into it is not tested for a minus sign."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_helper(builder, array, values[0]).data

    return types.CPointer(array.dtype)(array), generate


def _masked(is_load: bool) -> Any:
    """Make a load into `lanes`, or a store from them, that touches only the lanes of a mask."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, offset, mask, lanes = values
        address = builder.bitcast(builder.gep(floats, [offset]), lanes.type.as_pointer())
        chosen = builder.trunc(mask, ir.IntType(WIDTH))
        rest = cgutils.int32_t(4), builder.bitcast(chosen, ir.VectorType(ir.IntType(1), WIDTH))
        arguments = [address, *rest, lanes] if is_load else [lanes, address, *rest]
        kind = ir.FunctionType(
            lanes.type if is_load else ir.VoidType(), [x.type for x in arguments]
        )
        name = f"llvm.masked.{'load' if is_load else 'store'}.v{WIDTH}f{signature.args[3].bits}.p0"
        found = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return found if is_load else lanes

    def typed(_: Any, floats: Any, offset: Any, mask: Any, lanes: Any) -> Any:
        return lanes(floats, types.intp, types.intp, lanes), generate

    return intrinsic(typed)


load_lanes, store_lanes = _masked(True), _masked(False)


@inline
def read(posterior: Any, edge: int) -> Any:
    """`posterior` has pointers to its floats, places and pieces, and whether there are pieces."""
    floats, places, pieces, has_pieces = posterior
    place = places[edge]
    if place >= 0 or not has_pieces:
        return vector_at(floats, place)
    lanes = splat(vector_at(floats, 0), 1e6)  # the spare lanes hold sure zeros
    while pieces[1 - place]:
        lanes = load_lanes(floats, pieces[-place], pieces[1 - place], lanes)
        place -= 2
    return lanes


@inline
def write(posterior: Any, edge: int, lanes: Any) -> None:
    floats, places, pieces, has_pieces = posterior
    place = places[edge]
    if place >= 0 or not has_pieces:
        store_lanes(floats, place, _ALL_LANES, lanes)
        return
    while pieces[1 - place]:
        store_lanes(floats, pieces[-place], pieces[1 - place], lanes)
        place -= 2
