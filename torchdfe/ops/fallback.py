"""Runs the PyTorch definitions where Triton is missing or cannot build a kernel."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch._C import DispatchKey, _SetExcludeDispatchKeyGuard
from torch.utils._pytree import tree_map

from torchdfe.errors import InputError

_failed: set[str] = set()


class TooLargeError(Exception):
    """A kernel's tile would not fit the GPU, so this one call takes the definition."""


def or_definition(backend: str, kernel: Callable[[], Any], definition: Callable[[], Any]) -> Any:
    """Return `kernel()`. After Triton's first failure, warn and return `definition()` instead."""
    if backend != "triton":
        return kernel()
    if backend not in _failed:
        try:
            return kernel()
        except TooLargeError:
            pass
        except (torch.OutOfMemoryError, InputError):
            raise
        except (
            Exception
        ) as error:  # imports, the compiler, ptxas and the driver each raise their own
            _failed.add(backend)
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            warnings.warn(
                f"Triton kernels are unavailable ({cause}); the much slower PyTorch definitions "
                "run in their place",
                RuntimeWarning,
                stacklevel=2,
            )
    # This runs inside an operator, where autograd is off; a backward definition needs it.
    with (
        _SetExcludeDispatchKeyGuard(DispatchKey.AutogradFunctionality, False),
        _SetExcludeDispatchKeyGuard(DispatchKey.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        outputs = definition()
    return tree_map(
        lambda x: x.resolve_conj().clone(memory_format=torch.contiguous_format), outputs
    )
