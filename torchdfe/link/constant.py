"""Module state that keeps every digit."""

import torch
from torch import Tensor, nn

from torchdfe.checks import real_dtype


class Constant(nn.Module):
    """Real or complex values that follow `.to()`, `.double()` and `state_dict()`.

    A plain buffer would not do: `.double()` skips a complex one, `.to(torch.float64)` drops its
    imaginary part, and a float32 one has lost the digits that `.double()` should bring. So the
    values are stored as the bits of their float64 form, which no cast touches.
    """

    bits: Tensor
    precision: Tensor

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.shape, self.is_complex = values.shape, values.is_complex()
        exact = values.detach().to(torch.complex128 if self.is_complex else torch.float64)
        exact = torch.view_as_real(exact.resolve_conj()) if self.is_complex else exact
        self.register_buffer("bits", exact.contiguous().view(torch.int64).clone())
        self.register_buffer("precision", torch.zeros(1, device=values.device), persistent=False)

    def value(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the values in the precision of `dtype`; by default, in the module's."""
        real = real_dtype(dtype or self.precision.dtype)
        values = self.bits.view(torch.float64).to(real, copy=True)
        return torch.view_as_complex(values) if self.is_complex else values
