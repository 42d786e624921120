"""Tables of indices that a kernel reads, or has compiled into it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def table_of(values: np.ndarray, compiled: bool) -> np.ndarray:
    """Return the flattened `values` for `entry`.

    A compiled table spells its values in the name of its type, so it gets a kernel of its own.
    Loops that unroll then index by constants, and what they index can stay in registers.
    """
    if compiled:
        return np.empty(0, [("_".join(map(str, values.flat)), np.uint8)])
    return values.astype(np.int64).ravel()


@intrinsic
def entry(_: Any, table: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(table.dtype, types.Record):
            numbers = [int(text) for name in table.dtype.fields for text in name.split("_")]
            constant = ir.Constant(ir.ArrayType(cgutils.intp_t, len(numbers)), numbers)
            array = cgutils.global_constant(builder, "table", constant)
            data = builder.bitcast(array, cgutils.intp_t.as_pointer())
        else:
            data = context.make_helper(builder, table, values[0]).data
        return builder.load(builder.gep(data, [values[1]], inbounds=True))

    return types.intp(table, types.intp), generate
