"""Runs a kernel on `torch.get_num_threads()` threads.

They are PyTorch's own OpenMP team where the platform exports it. That team spins for a while
after each PyTorch operation, so a second pool would fight it for the cores. It calls the compiled
code directly: handing the GIL from thread to thread would cost more than a small kernel does.
"""

import ctypes
import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba._dispatcher import compute_fingerprint
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torchdfe.ops.cpu.claims import FAILED, fresh_queue
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.torch_private import core_library

_addresses: dict[Any, int] = {}
_NO_TENSORS = frozenset([int, float, bool, tuple, np.ndarray])  # quicker than `isinstance`

# glibc hands free memory back to the system once it exceeds twice the largest block ever freed.
# Each reception would then pay for fresh pages. This block is freed at once, and never touched.
np.empty(31 << 20, np.uint8)


def launch(function: Any, rows: int, *arguments: Any) -> None:
    """Call the kernel `function(queue, *arguments)` on each thread, with tensors as arrays."""
    threads = torch.get_num_threads() if rows > WIDTH else 1
    parallel, thread_number = _openmp() if threads > 1 else (0, 0)
    queue = fresh_queue(rows, threads, thread_number).copy()
    arrays = (queue, *as_arrays(arguments))
    if threads == 1:
        function(*arrays)
    elif parallel:
        key = function, compute_fingerprint(arrays)
        if (address := _addresses.get(key)) is None:
            address = _addresses[key] = _compile(function, arrays)
        _on_team(parallel, threads, address, arrays)
        if queue[FAILED]:
            raise MemoryError("a kernel could not allocate its scratch memory")
    else:
        others = [
            _pool(threads - 1, os.getpid()).submit(function, *arrays) for _ in range(1, threads)
        ]
        try:
            function(*arrays)
        finally:
            for other in others:
                other.result()


@functools.lru_cache(maxsize=1)
def _pool(workers: int, _process: int) -> ThreadPoolExecutor:
    """The helpers where OpenMP is out of reach. A forked process needs its own."""
    return ThreadPoolExecutor(workers, "torchdfe")


def as_arrays(values: Sequence[Any]) -> tuple[Any, ...]:
    """Return nested arguments with each tensor as an array that shares its memory."""
    arrays = []
    for value in values:
        kind = type(value)
        if kind is Tensor or (kind not in _NO_TENSORS and isinstance(value, Tensor)):
            value = (value.detach() if value.requires_grad else value).numpy()
        elif isinstance(value, tuple):
            value = as_arrays(value)
        arrays.append(value)
    return tuple(arrays)


def _compile(function: Any, arrays: tuple[Any, ...]) -> int:
    signature = tuple(map(numba.typeof, arrays))
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@functools.cache
def _openmp() -> tuple[int, ...]:
    """Return the addresses of the two OpenMP functions, or zeros."""
    try:
        library = ctypes.CDLL(core_library())
        functions = library.GOMP_parallel, library.omp_get_thread_num
    except (OSError, AttributeError):
        return 0, 0
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


@intrinsic
def _fork(_: Any, parallel: Any, threads: Any, address: Any, arguments: Any) -> Any:
    """Call GOMP_parallel(task, &(address, arguments), threads, 0), for a task that unpacks them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shared = cgutils.alloca_once_value(
            builder, cgutils.make_anonymous_struct(builder, values[2:])
        )
        name = builder.module.get_unique_name("task")
        task = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [shared.type]), name)
        task.linkage = "internal"
        inner = ir.IRBuilder(task.append_basic_block())
        target, packed = cgutils.unpack_tuple(inner, inner.load(task.args[0]), 2)
        kinds, unpacked = tuple(arguments), cgutils.unpack_tuple(inner, packed, len(arguments))
        kernel_type = context.call_conv.get_function_type(types.none, kinds)
        callee = inner.inttoptr(target, kernel_type.as_pointer())
        callee.args = [ir.Constant(kind, None) for kind in kernel_type.args]
        callee.ftype = kernel_type
        status, _ = context.call_conv.call_function(inner, callee, types.none, kinds, unpacked)
        with inner.if_then(status.is_error):
            queue = context.make_helper(inner, kinds[0], unpacked[0]).data
            inner.store(queue.type.pointee(1), cgutils.gep(inner, queue, FAILED))
        inner.ret_void()

        count = cgutils.int32_t
        entry = ir.FunctionType(ir.VoidType(), [task.type, shared.type, count, count])
        start = builder.inttoptr(values[0], entry.as_pointer())
        builder.call(start, [task, shared, builder.trunc(values[1], count), count(0)])
        return context.get_dummy_value()

    return types.none(parallel, threads, address, arguments), generate


@kernel
def _on_team(parallel: int, threads: int, address: int, arguments: Any) -> None:
    _fork(parallel, threads, address, arguments)
