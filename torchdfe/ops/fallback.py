"""Runs the PyTorch definitions where Triton is missing or cannot build a kernel."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchdfe.errors import InputError
from torchdfe.torch_private import autograd_inside_operator

_failed: set[str] = set()


class TooLargeError(Exception):
    """No kernel fits these sizes, so this one call takes the definition."""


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
        except Exception as error:  # imports, the compiler, ptxas and the driver raise their own
            if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
                raise  # only the capture has failed
            _failed.add(backend)
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            warnings.warn(
                f"Triton kernels are unavailable ({cause}); the much slower PyTorch definitions "
                "run in their place",
                RuntimeWarning,
                stacklevel=2,
            )
    with autograd_inside_operator(), torch.no_grad():  # a backward definition needs autograd
        return definition()
