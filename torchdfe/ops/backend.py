"""The one place that picks a backend, and says when its kernels may be called directly."""

import functools
import importlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchdfe.errors import InputError, choose
from torchdfe.torch_private import is_observed, is_transformed

BACKENDS = ("auto", "torch", "numba", "triton")
_DEFAULT_ON = {"cpu": "numba", "cuda": "triton"}
_PACKAGES = {"numba": "torchdfe.ops.cpu", "triton": "torchdfe.ops.cuda"}
ORDINARY = frozenset([Tensor, torch.nn.Parameter])
CPU = torch.device("cpu")  # comparing is quicker than reading `type`


class _State(threading.local):
    def __init__(self) -> None:
        self.name = "auto"


_state = _State()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the operations in a `with` block on `torch`, `numba` or `triton`.

    The default, `auto`, takes Numba for CPU tensors and Triton for CUDA tensors.
    """
    before, _state.name = _state.name, choose("backend", name, BACKENDS)
    try:
        yield
    finally:
        _state.name = before


def backend_for(device: torch.device) -> str:
    """Name the backend that runs tensors on `device`."""
    if _state.name == "auto":
        return "numba" if device == CPU else _DEFAULT_ON.get(device.type, "torch")
    if _state.name == "numba" and device.type not in ("cpu", "meta"):
        raise InputError(f"the numba backend runs on the CPU, but the tensors are on {device}")
    return _state.name


@functools.cache
def kernels(backend: str, name: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGES[backend]}.{name}")


def unobserved(inputs: Sequence[Any]) -> bool:
    """Whether nothing traces a call with these inputs, so that it may skip the dispatcher.

    The dispatcher's time is serial, and so limits what more threads can gain.
    """
    if is_compiling() or is_observed() or is_transformed():
        return False
    return all(type(x) in ORDINARY and not x.is_meta for x in tensors_of(inputs))


def tensors_of(inputs: Sequence[Any]) -> list[Tensor]:
    flat = [x for value in inputs for x in (value if isinstance(value, list) else [value])]
    return [x for x in flat if isinstance(x, Tensor)]
