"""The one place that picks a backend."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchdfe.errors import InputError, choose

BACKENDS = ("auto", "torch", "numba", "triton")
_DEFAULT_ON = {"cpu": "numba", "cuda": "triton"}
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
