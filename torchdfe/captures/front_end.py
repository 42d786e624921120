"""The filter that turns a capture's samples into those of a short channel in white noise."""

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.captures.capture import Capture

SPECTRUM = 4096  # frequencies at which a target is factored


class FrontEnd(nn.Module):
    """z[k] = bias + Σ_c Σ_j weight[c, j]·y_c[k - behind + j], which is near Σ_l h[l]·x[k-l].

    All is held in real parts. The channels c are those of each sample of a symbol.

    Args:
        weight: [1 or 2, channels, W].
        bias: [1 or 2].
        target: h, [L, 1 or 2].
        noise_var: σ² as an equalizer takes it: twice the variance of a real z.
        behind: The symbols that the filter looks back.
    """

    noise_var: Tensor
    behind: Tensor

    def __init__(
        self, weight: Tensor, bias: Tensor, target: Tensor, noise_var: Tensor, behind: Tensor
    ) -> None:
        super().__init__()
        self.weight, self.bias, self.target = (
            nn.Parameter(x.float().contiguous(), requires_grad=False)
            for x in (weight, bias, target)
        )
        self.register_buffer("noise_var", noise_var.float())
        self.register_buffer("behind", behind.long())

    @property
    def taps(self) -> Tensor:
        return _joined(self.target, 1)

    def forward(self, capture: Capture, starts: Tensor, size: int) -> Tensor:
        """Return z [B, size], from each of the symbols `starts` [B] on."""
        from scipy.fft import next_fast_len

        count = size + self.weight.shape[2] - 1
        windows = capture.windows(starts - int(self.behind), count).to(self.weight.device)
        length = next_fast_len(count, real=True)
        received, weights = torch.fft.rfft(windows, length), torch.fft.rfft(self.weight, length)
        spectra = received[:, None] * weights.conj()
        return _joined(torch.fft.irfft(spectra.sum(2), length)[..., :size] + self.bias[:, None], 1)


def tail_energy(taps: np.ndarray) -> np.ndarray:
    """Return the energy from each tap on."""
    return np.cumsum(np.square(np.abs(taps[::-1])))[::-1]


def _joined(parts: Tensor, dim: int) -> Tensor:
    real, *imaginary = parts.unbind(dim)
    return torch.complex(real, imaginary[0] if imaginary else torch.zeros_like(real))
