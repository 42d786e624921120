"""Runs a kernel on `torch.get_num_threads()` threads, which claim work from one counter."""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchdfe.ops.cpu.lanes import WIDTH

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _Claims(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Claims) -> None:
        super().__init__(manager, kind, [("queue", types.CPointer(types.int64))])


@intrinsic
def claims(_: Any, queue: Any) -> Any:
    """Iterate over the first rows of groups of WIDTH that no other thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out = context.make_helper(builder, signature.return_type)
        out.queue = context.make_helper(builder, queue, values[0]).data
        return out._getvalue()

    return _Claims()(queue), generate


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    queue, integer = builder.extract_value(values[0], 0), ir.IntType(64)
    first = builder.atomic_rmw("add", queue, integer(WIDTH), "monotonic")
    result.set_valid(
        builder.icmp_signed("<", first, builder.load(builder.gep(queue, [integer(1)])))
    )
    result.yield_(first)


def launch(kernel: Callable[..., None], rows: int, *arguments: Any) -> None:
    """Call `kernel(queue, *arguments)` on each thread, with tensors as NumPy views."""
    arrays = _as_arrays(arguments)
    queue = np.array([0, rows], np.int64)  # the next row, and the end
    threads = torch.get_num_threads()
    if threads > 1 and rows > WIDTH:
        errors: list[BaseException] = []

        def work(_: object = None) -> None:
            try:
                kernel(queue, *arrays)
            except BaseException as error:  # it cannot cross the C caller, so it is carried over
                errors.append(error)

        _run_on_team(work, threads)
        if errors:
            raise errors[0]
    if queue[0] < rows:
        kernel(queue, *arrays)


def _as_arrays(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return (value.detach() if value.requires_grad else value).numpy()
    return tuple(map(_as_arrays, value)) if isinstance(value, tuple) else value


def _run_on_team(work: Callable[..., None], threads: int) -> None:
    if parallel := _openmp():
        parallel(_Task(work), None, threads, 0)
        return
    helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()


@functools.cache
def _openmp() -> Any:
    """Return the entry to PyTorch's own OpenMP team, where the platform exports it.

    That team spins for a while after each PyTorch operation. A second pool would fight it for
    the cores.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel
