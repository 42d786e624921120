"""Checks of tensors at the public entries."""

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.errors import InputError, wrong_type
from torchdfe.torch_private import has_values, is_observed

_COMPLEX_OF = {torch.float32: torch.complex64, torch.float64: torch.complex128}
_REAL_OF = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_CPU = torch.device("cpu")  # comparing is quicker than reading `type`


class _State(threading.local):
    enabled = True


_state = _State()


@contextmanager
def value_checks(enabled: bool) -> Iterator[None]:
    """Turn the checks for NaN, negative noise and the like on or off in a `with` block.

    On a GPU each one waits for the device. Shapes are always checked.
    """
    if torch.compiler.is_compiling():
        yield
        return
    before, _state.enabled = _state.enabled, enabled
    try:
        yield
    finally:
        _state.enabled = before


def checks_values() -> bool:
    """Whether `value_checks` are on. Compiled code has none."""
    return not torch.compiler.is_compiling() and _state.enabled


def readable(tensor: Tensor) -> bool:
    """Whether the values of `tensor` exist and are to be checked."""
    return checks_values() and has_values(tensor) and tensor.numel() > 0


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether a short cut may depend on the values of `tensor`, with no wait and no trace."""
    return (
        not (torch.compiler.is_compiling() or is_observed())
        and tensor.is_cpu
        and has_values(tensor)
    )


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return _COMPLEX_OF.get(dtype, dtype)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    return _REAL_OF.get(dtype, dtype)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the real type to compute in. Half precision has no complex type to speak of."""
    return torch.float64 if real_dtype(dtype) == torch.float64 else torch.float32


def is_autocast(device: torch.device) -> bool:
    kind = "cpu" if device == _CPU else device.type
    return kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Keep real matrix products in their precision: a metric needs more than three digits."""
    return torch.autocast(device.type, enabled=False) if is_autocast(device) else nullcontext()


def as_tensor(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """Take a tensor, array, list or number; with `like`, in its precision and on its device."""
    if not isinstance(value, Tensor):
        if like is not None and isinstance(value, int | float):
            return torch.full((), value, dtype=real_dtype(like.dtype), device=like.device)
        value = _from_python(name, value).to(like.device if like is not None else None)
    if like is None:
        check_device(value.device)
        if not (value.is_floating_point() or value.is_complex()):
            return value.to(torch.float32)
        if real_dtype(value.dtype) not in _COMPLEX_OF:
            raise InputError(f"{name} must be in single or double precision, got {value.dtype}")
        return value
    if value.device != like.device and value.dim() > 0:
        raise InputError(f"{name} is on {value.device}, but the other inputs are on {like.device}")
    dtype = complex_dtype(like.dtype) if value.is_complex() else real_dtype(like.dtype)
    return (
        value
        if (value.dtype, value.device) == (dtype, like.device)
        else value.to(like.device, dtype)
    )


def _from_python(name: str, value: Any) -> Tensor:
    import numpy as np

    try:
        # Through NumPy, which keeps Python's floats in double precision.
        array = np.array(value, order="C")
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except TypeError:
        raise wrong_type(name, "numbers", value) from None
    except ValueError as error:
        raise InputError(f"{name} must be numbers, got {type(value).__name__}: {error}") from None
    except RuntimeError:  # NumPy cannot take a tensor that has a gradient
        raise InputError(f"{name} lists tensors that train; join them with torch.stack") from None


def _is_ready(value: Any, like: Tensor | None) -> bool:
    """Whether these reals need no conversion and no check of values, as inside the turbo loop."""
    if type(value) is not Tensor or torch.compiler.is_compiling() or _state.enabled:
        return False
    if value.dtype not in _COMPLEX_OF or value.is_mps or not value.dim():
        return False
    return like is None or (value.device == like.device and value.dtype == real_dtype(like.dtype))


def as_real(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    tensor = as_tensor(name, value, like)
    if tensor.is_complex():
        raise InputError(f"{name} must be real, got {tensor.dtype}")
    return tensor


def as_complex(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """Return finite complex values with at least one dimension."""
    tensor = as_tensor(name, value, like)
    if tensor.dim() == 0 or tensor.shape[-1] == 0:
        raise InputError(f"{name} needs a last dimension that is not empty, got {shape(tensor)}")
    check_finite(name, tensor)
    return tensor if tensor.is_complex() else tensor.to(complex_dtype(tensor.dtype))


def as_llr(name: str, value: Any, like: Tensor | None = None, length: int | None = None) -> Tensor:
    """Return real LLRs [..., length]. They may be infinite, but not NaN."""
    if _is_ready(value, like) and length in (None, value.shape[-1]):
        return value
    if not isinstance(value, Tensor | int | float):
        value = _from_python(name, value).to(like.device if like is not None else None)
    if isinstance(value, Tensor) and not value.dtype.is_signed:
        raise InputError(
            f"{name} is of the unsigned type {value.dtype}, in which 1 - 2 * bits wraps around; "
            "convert first, as in 1 - 2 * bits.float()"
        )
    llr = as_real(name, value, like)
    check_length(name, llr, length)
    if readable(llr) and not _sum_is_finite(llr) and llr.isnan().any():
        raise InputError(f"{name} contains NaN")
    return llr


def as_variance(name: str, value: Any, like: Tensor) -> Tensor:
    if _is_ready(value, like):
        return value
    variance = as_real(name, value, like)
    check_finite(name, variance)
    if readable(variance) and variance.min().item() < 0:
        raise InputError(f"{name} must not be negative, got {variance.min().item():g}")
    return variance


def as_bits(name: str, value: Any, length: int | None = None) -> Tensor:
    """Return zeros and ones [..., length] as uint8."""
    bits = value if isinstance(value, Tensor) else _from_python(name, value)
    check_length(name, bits, length)
    if readable(bits) and ((bits != 0) & (bits != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return bits.to(torch.uint8)


def as_indices(name: str, value: Any) -> Tensor:
    """Return a vector of whole numbers, as int64 on the CPU."""
    index = value if isinstance(value, Tensor) else _from_python(name, value)
    is_whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    if index.dim() != 1 or not len(index) or not is_whole:
        raise InputError(
            f"{name} must be a list of whole numbers, got {index.dtype} {shape(index)}"
        )
    return index.to("cpu", torch.int64)


def as_generator(value: Any, device: torch.device) -> torch.Generator | None:
    """Return None or a generator that can draw on `device`."""
    if value is None or (isinstance(value, torch.Generator) and device.type == "meta"):
        return value
    made = f'torch.Generator("{device.type}").manual_seed(0)'
    if not isinstance(value, torch.Generator) or value.device.type != device.type:
        raise wrong_type("generator", f"None or a generator such as {made}", value)
    return value


def check_device(device: torch.device) -> None:
    if device != _CPU and device.type == "mps":
        raise InputError(
            "Apple's MPS has no double precision, in which filters are designed; use the CPU"
        )


def check_module(name: str, value: Any, kind: type = nn.Module) -> None:
    if not isinstance(value, kind):
        raise wrong_type(name, f"{'an nn.' if kind is nn.Module else 'a '}{kind.__name__}", value)


def check_length(name: str, tensor: Tensor, length: int | None) -> None:
    if tensor.dim() == 0 or length not in (None, tensor.shape[-1]):
        raise InputError(f"{name} must have shape [..., {length or 'n'}], got {shape(tensor)}")


def check_finite(name: str, tensor: Tensor) -> None:
    if readable(tensor) and not _sum_is_finite(tensor) and not tensor.isfinite().all():
        raise InputError(f"{name} contains NaN or infinite values")


def _sum_is_finite(tensor: Tensor) -> bool:
    """A screen that takes one pass and no memory: a finite sum has only finite terms."""
    values = (tensor.detach() if tensor.requires_grad else tensor).resolve_conj()
    total = (torch.view_as_real(values) if values.is_complex() else values).sum()
    return math.isfinite(total.item())


def broadcast(name: str, tensor: Tensor, target: tuple[int, ...]) -> Tensor:
    """Expand `tensor` to the shape `target`, or say that it does not fit."""
    if tensor.shape == target:
        return tensor
    pairs = zip(reversed(tensor.shape), reversed(target), strict=False)
    if tensor.dim() > len(target) or any(have not in (1, want) for have, want in pairs):
        raise InputError(f"{name} has shape {shape(tensor)}, which does not fit {list(target)}")
    return tensor.expand(target)


def shape(tensor: Tensor) -> list[int]:
    return list(tensor.shape)
