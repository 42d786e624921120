"""Compiles kernels, and keeps them between runs."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from torchdfe.cache import cache_folder

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Numba notices a change in a kernel's own file, but not in the files whose code it inlines.
_INLINED = [
    *("banded.py", "compiler.py", "elementary.py", "lanes.py", "metrics.py", "threads.py"),
    "tiles.py",
    "../definitions/metrics.py",
]


@functools.cache
def _folder() -> Path | None:
    digest = hashlib.sha256()
    for name in _INLINED:
        digest.update((Path(__file__).parent / name).read_bytes())
    return cache_folder(f"kernels/{digest.hexdigest()[:16]}")


def kernel(function: Callable[..., None]) -> Any:
    """Compile an entry point on first use, for `threads.launch`."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_folder())
    try:
        return numba.njit(nogil=True, cache=_folder() is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. It borrows its arguments, so it counts no references."""
    return numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a part that is large and called seldom."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
