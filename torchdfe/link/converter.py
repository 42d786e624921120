"""The analogue-to-digital converter."""

import torch
from torch import Tensor, nn

from torchdfe.checks import as_complex
from torchdfe.errors import check_count, check_number


class Converter(nn.Module):
    """Clips and quantizes both parts of samples [..., n]. Gradients pass the rounding unchanged.

    A gain control sets the range for each row by the rms of its stronger part. The output has the
    scale of the input.

    Args:
        bits: Each part gets 2^bits levels, none of them 0.
        full_scale: Where the range ends, in units of that rms. By default it is where a Gaussian
            signal has the least error.

    >>> Converter(2, full_scale=2.0)(torch.tensor([1.4 + 0.1j, -0.2 - 1.1j]))
    tensor([ 1.5000+0.5000j, -0.5000-1.5000j])
    """

    def __init__(self, bits: int, full_scale: float | None = None) -> None:
        super().__init__()
        self.bits = check_count("bits", bits, 1, 24)
        if full_scale is None:
            full_scale = _best_full_scale(self.bits)
        self.full_scale = check_number("full_scale", full_scale, 1e-3, 1e3)

    def forward(self, samples: Tensor) -> Tensor:
        parts = torch.view_as_real(as_complex("samples", samples).resolve_conj())
        power = parts.square().mean(-2, keepdim=True).amax(-1, keepdim=True)
        half = 2 ** (self.bits - 1)
        step = power.clamp(min=torch.finfo(power.dtype).tiny).sqrt() * (self.full_scale / half)
        clipped = (parts / step).clamp(0.5 - half, half - 0.5)
        rounded = clipped.detach().floor() + 0.5
        return torch.view_as_complex((rounded + (clipped - clipped.detach())) * step)

    def extra_repr(self) -> str:
        return f"{self.bits} bits, full scale {self.full_scale:.3g}"


def _best_full_scale(bits: int) -> float:
    """Weigh the error beyond the outermost levels against an even one between them."""
    scales = torch.linspace(1, 8, 701, dtype=torch.float64, device="cpu")
    step = scales / 2 ** (bits - 1)
    last = scales - step / 2
    beyond, density = torch.special.ndtr(-last), (-last.square() / 2).exp() / (2 * torch.pi) ** 0.5
    clipping = 2 * ((1 + last.square()) * beyond - last * density)
    return float(scales[(clipping + (1 - 2 * beyond) * step.square() / 12).argmin()])
