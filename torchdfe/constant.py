"""Fixed structure of a module: values that no cast, optimizer or weight average touches."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.checks import check_device, shape, working_dtype

# An average of equal `state_dict`s, even in single precision, stays this close to each of them.
_ROUNDING = 1e-6


class Constant(nn.Module):
    """Real, complex or whole values that follow `.to()`, `.double()` and `state_dict()`.

    A buffer would not do. `.double()` skips a complex one, `.to(torch.float64)` drops its
    imaginary part, a float32 one has lost the digits that `.double()` should bring, and weight
    averaging rounds every buffer, indices too. So only an empty marker is a buffer.

    In a `state_dict` the values are float64 under `values`. Version 1 had their bits under `bits`.
    """

    _version = 2
    precision: Tensor

    def __init__(self, values: Tensor, *, persistent: bool = True) -> None:
        super().__init__()
        self.is_complex = values.is_complex()
        self.is_whole = not (self.is_complex or values.is_floating_point())
        self.persistent = persistent
        self.register_buffer("precision", torch.zeros(1, device=values.device), persistent=False)
        self.assign(values)

    @property
    def device(self) -> torch.device:
        # `nn.Module` takes half a microsecond to find a buffer by its name.
        return self._buffers["precision"].device  # type: ignore[union-attr]

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self._exact.shape)

    def value(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the values in the precision of `dtype`; by default, in the module's.

        That is at least single. The tensor is shared, so do not change it.
        """
        single = self.is_whole or working_dtype(dtype or self.precision.dtype) == torch.float32
        values = self._copies[int(single)]  # PyTorch 2.11 compiles no index that is a bool
        # The devices differ only in a replica that `nn.DataParallel` made.
        return values if values.device == self.device else self._marked(values.to(self.device))

    def numpy(self) -> np.ndarray:
        """Return the exact values, with no wait for the device. Do not change them."""
        return self._exact

    @torch.inference_mode(False)
    def assign(self, values: Tensor) -> None:
        exact = torch.complex128 if self.is_complex else torch.float64
        kept = values.detach().to("cpu", torch.int64 if self.is_whole else exact, copy=True)
        self._exact = kept.resolve_conj().contiguous().numpy()
        self._place()

    @torch.inference_mode(False)
    def _place(self) -> None:
        check_device(self.device)
        wide = torch.from_numpy(self._exact).to(self.device)
        single = torch.complex64 if self.is_complex else torch.float32
        self._copies = self._marked(wide), self._marked(wide if self.is_whole else wide.to(single))

    def _marked(self, values: Tensor) -> Tensor:
        # GPU kernels are compiled for a trellis or for points, and must not wait to read them.
        values.on_host = self._exact  # type: ignore[attr-defined]
        return values

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_device(fn(self.precision).device)  # before anything has moved
        super()._apply(fn, recurse)
        if self._copies[0].device != self.device:
            self._place()
        return self

    def _stored(self) -> Tensor:
        values = torch.from_numpy(self._exact)
        return (torch.view_as_real(values) if self.is_complex else values).to(float, copy=True)  # type: ignore[call-overload]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.persistent:
            destination[prefix + "values"] = self._stored().to(self.device)

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        _metadata: Any,
        _strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        key = prefix + ("bits" if prefix + "bits" in state_dict else "values")
        unexpected_keys += [name for name in state_dict if name.startswith(prefix) and name != key]
        if not self.persistent:
            return
        if key not in state_dict:
            missing_keys.append(key)
            return
        own, found = self._stored(), state_dict[key].detach()
        if found.is_meta:
            return
        if key.endswith("bits"):
            if found.dtype != torch.int64:
                return  # an average of bits means nothing, so the module's own values stand
            found = found.view(torch.float64)
        found = found.to("cpu", torch.float64).contiguous()
        if found.shape != own.shape:
            error_msgs.append(f"size mismatch for {key}: {shape(found)}, not {shape(own)}")
        elif self.is_whole and not torch.allclose(found, found.round(), _ROUNDING, 0):
            error_msgs.append(f"{key} must be whole numbers; unlike modules cannot be averaged")
        elif self.is_whole:
            self.assign(found.round())
        elif not torch.allclose(found, own, _ROUNDING, torch.finfo(torch.float32).tiny):
            self.assign(torch.view_as_complex(found) if self.is_complex else found)
