"""Compiles kernels, and keeps them between runs."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from torch import Tensor

from torchdfe.cache import cache_folder

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _folder() -> Path | None:
    # Numba notices a change in a kernel's own file, but not in the files whose code it inlines.
    digest, here = hashlib.sha256(), Path(__file__).parent
    for path in sorted([*here.glob("*.py"), *(here.parent / "definitions").glob("*.py")]):
        digest.update(path.read_bytes())
    return cache_folder(f"kernels/{digest.hexdigest()[:16]}")


def kernel(function: Callable[..., None], **options: Any) -> Any:
    """Compile an entry point on first use, for `threads.launch`."""
    folder, before = _folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(nogil=True, cache=folder is not None, **_OPTIONS, **options)(
            function
        )
    finally:
        numba.config.CACHE_DIR = before
    if folder is not None:
        # Two processes that add signatures to one index at once can file code under the wrong one.
        lock = FileLock(folder / f"{function.__module__}.{function.__name__}.lock")
        dispatcher.compile = lock(dispatcher.compile)
    return dispatcher


def extent(size: int, like: Tensor, largest: int) -> Any:
    """Return something whose `len` in a kernel is `size`.

    A tuple's length is part of its type, so each size gets a kernel of its own, with loops that
    unroll. That pays for the short loops of single precision; other cases share one kernel.
    """
    return (0,) * size if size <= largest and like.element_size() == 4 else np.empty(size)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. It borrows its arguments, so it counts no references."""
    return numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a part that is large and called seldom."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
