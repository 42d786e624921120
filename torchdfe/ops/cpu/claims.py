"""The iterator by which a kernel's threads share its rows.

Each thread starts on the same share of the rows in every kernel, so it finds its input in its
own cache. When that share is done it helps the others, which evens out a slow core.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchdfe.ops.cpu.lanes import WIDTH

# A queue is a header, then the next row and the end of each share, all on cache lines of their own.
FAILED, _THREADS, _THREAD_NUMBER, _STRIDE = range(4)
_LINE = 16
_CLAIMS_A_SHARE = 32


@functools.lru_cache(maxsize=256)
def fresh_queue(rows: int, threads: int, thread_number: int) -> np.ndarray:
    """Return a queue to copy. `thread_number` is the address of omp_get_thread_num, or 0."""
    queue, groups = np.zeros(_LINE * (1 + threads), np.int64), -(-rows // WIDTH)
    queue[:4] = 0, threads, thread_number, WIDTH * max(groups // (threads * _CLAIMS_A_SHARE), 1)
    for share in range(threads):
        at = _LINE * (1 + share)
        queue[at] = WIDTH * (groups * share // threads)
        queue[at + 1] = WIDTH * (groups * (share + 1) // threads)
    return queue


class _Claims(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Claims", types.int64)


_STATE = ("row", "stop", "home", "visited")


@register_model(_Claims)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Claims) -> None:
        pointer = types.CPointer(types.int64)
        super().__init__(manager, kind, [(name, pointer) for name in ("queue", *_STATE)])


@intrinsic
def claims(_: Any, queue: Any) -> Any:
    """Iterate over the first rows of groups of WIDTH that no other thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.make_helper(builder, signature.return_type)
        own.queue = context.make_helper(builder, queue, values[0]).data
        for name in _STATE:
            setattr(own, name, cgutils.alloca_once_value(builder, ir.IntType(64)(0)))
        address = builder.load(cgutils.gep(builder, own.queue, _THREAD_NUMBER))
        with builder.if_then(cgutils.is_not_null(builder, address)):
            function = builder.inttoptr(address, ir.FunctionType(cgutils.int32_t, []).as_pointer())
            builder.store(builder.zext(builder.call(function, []), address.type), own.home)
        return own._getvalue()

    return _Claims()(queue), generate


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    own, whole = context.make_helper(builder, signature.args[0], values[0]), ir.IntType(64)
    threads, stride = (
        builder.load(cgutils.gep(builder, own.queue, i)) for i in (_THREADS, _STRIDE)
    )

    def has_row() -> Any:
        return builder.icmp_signed("<", builder.load(own.row), builder.load(own.stop))

    test, claim, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    visited = builder.load(own.visited)
    builder.cbranch(
        builder.or_(has_row(), builder.icmp_signed("==", visited, threads)), done, claim
    )

    builder.position_at_end(claim)
    share = builder.urem(builder.add(builder.load(own.home), visited), threads)
    line = builder.gep(own.queue, [builder.mul(builder.add(share, whole(1)), whole(_LINE))])
    start, end = (
        builder.atomic_rmw("add", line, stride, "monotonic"),
        builder.load(cgutils.gep(builder, line, 1)),
    )
    stop = builder.add(start, stride)
    is_last = builder.icmp_signed(">=", stop, end)
    builder.store(start, own.row)
    builder.store(builder.select(is_last, end, stop), own.stop)
    builder.store(builder.add(visited, builder.zext(is_last, whole)), own.visited)
    builder.branch(test)

    builder.position_at_end(done)
    first = builder.load(own.row)
    result.set_valid(has_row())
    result.yield_(first)
    builder.store(builder.add(first, whole(WIDTH)), own.row)
