"""Compiles kernels, and keeps them between runs."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import FunctionCache
from torch import Tensor

from torchdfe.cache import cache_folder
from torchdfe.ops.cpu.parts import PartCompiler

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PART = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": PartCompiler}


@functools.cache
def _source(module: str) -> str:
    path = Path(__file__).parents[3].joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@functools.cache
def _folder(module: str) -> Path | None:
    # Numba notices a change in a kernel's own file, but not in the files whose code it inlines.
    modules = [module]
    for name in modules:
        for source, first in re.findall(r"^from (torchdfe\S*) import (\w*)", _source(name), re.M):
            modules += [found for found in (source, f"{source}.{first}") if found not in modules]
    digest = hashlib.sha256("".join(map(_source, modules)).encode())
    return cache_folder(f"kernels/{digest.hexdigest()[:16]}")


class _Cache(FunctionCache):
    """A cache that may be damaged or full: a kernel is then compiled without it."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            # The index is written first, and must not name code that is not there.
            with contextlib.suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., None], **options: Any) -> Any:
    """Compile an entry point on first use, for `threads.launch`."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    folder, before = _folder(function.__module__), numba.config.CACHE_DIR
    if folder is None:
        return dispatcher
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher._cache = _Cache(function)
    except (OSError, RuntimeError):  # RuntimeError: Numba found no folder to write to
        return dispatcher
    finally:
        numba.config.CACHE_DIR = before
    # Two processes that add signatures to one index at once can file code under the wrong one.
    lock = folder / f"{function.__module__}.{function.__name__}.lock"
    unlocked = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(FileLock(lock))  # a new one: none may cross a fork
            except OSError:
                dispatcher._cache.disable()
            return unlocked(signature)

    dispatcher.compile = compile_alone
    return dispatcher


def extent(size: int, like: Tensor, largest: int) -> Any:
    """Return something whose `len` in a kernel is `size`.

    A tuple's length is part of its type, so each size gets a kernel of its own, with loops that
    unroll. That pays for the short loops of single precision; other cases share one kernel.
    """
    return (0,) * size if size <= largest and like.element_size() == 4 else np.empty(size)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. It borrows its arguments, so it counts no references."""
    return numba.njit(forceinline=True, **_PART)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a part that is large and called seldom."""
    return numba.njit(forceinline=False, **_PART)(function)  # or it takes after its caller
