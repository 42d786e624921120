"""The iterator by which a kernel's threads share its rows."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchdfe.ops.cpu.lanes import WIDTH

_NEXT, _END, _STRIDE, FAILED = range(4)
# Fewer claims keep a thread on adjacent memory; more of them even out a slow core.
_CLAIMS_A_THREAD = 32


def new_queue(rows: int, threads: int) -> np.ndarray:
    stride = WIDTH * max(rows // (WIDTH * threads * _CLAIMS_A_THREAD), 1)
    return np.array([0, rows, stride, False], np.int64)


class _Claims(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Claims) -> None:
        pointer = types.CPointer(types.int64)
        super().__init__(manager, kind, [("queue", pointer), ("row", pointer), ("stop", pointer)])


@intrinsic
def claims(_: Any, queue: Any) -> Any:
    """Iterate over the first rows of groups of WIDTH that no other thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = context.make_helper(builder, signature.return_type)
        out.queue = context.make_helper(builder, queue, values[0]).data
        out.row, out.stop = (cgutils.alloca_once_value(builder, ir.IntType(64)(0)) for _ in "rs")
        return out._getvalue()

    return _Claims()(queue), generate


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    own = context.make_helper(builder, signature.args[0], values[0])

    def field(index: int) -> Any:
        return cgutils.gep(builder, own.queue, index)

    with builder.if_then(builder.icmp_signed("==", builder.load(own.row), builder.load(own.stop))):
        stride = builder.load(field(_STRIDE))
        start = builder.atomic_rmw("add", field(_NEXT), stride, "monotonic")
        builder.store(start, own.row)
        builder.store(builder.add(start, stride), own.stop)
    first = builder.load(own.row)
    builder.store(builder.add(first, first.type(WIDTH)), own.row)
    result.set_valid(builder.icmp_signed("<", first, builder.load(field(_END))))
    result.yield_(first)
