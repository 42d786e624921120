"""Power amplifiers without memory. Each takes a complex waveform of unit mean power."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex
from torchdfe.errors import check_number
from torchdfe.settings.amplifier import RANGES


class _Amplifier(nn.Module):
    def __init__(self, back_off_db: float | Tensor) -> None:
        super().__init__()
        self.back_off_db = _setting("back_off_db", back_off_db)

    def forward(self, waveform: Tensor) -> Tensor:
        drive = as_complex("waveform", waveform) * 10 ** (-self.back_off_db / 20)
        return drive * self.gain(squared(drive))

    def gain(self, power: Tensor) -> Tensor:
        """Return the gain at an input `power`, which is 1 at saturation."""
        raise NotImplementedError


class SalehAmplifier(_Amplifier):
    """Saleh's travelling-wave tube: 2u/(1 + |u|²)·exp(jπ/3·|u|²/(1 + |u|²)).

    Args:
        back_off_db: How far the mean of |u|² lies below saturation. An `nn.Parameter` trains.

    >>> SalehAmplifier(0)(torch.ones(1)).abs()
    tensor([1.])
    """

    def gain(self, power: Tensor) -> Tensor:
        compression = (1 + power).reciprocal()
        phase = math.pi / 3 * (1 - compression)
        return 2 * compression * torch.complex(phase.cos(), phase.sin())


class RappAmplifier(_Amplifier):
    """Rapp's solid-state amplifier: u/(1 + |u|^2p)^(1/2p). It turns no phase.

    Args:
        back_off_db: How far the mean of |u|² lies below saturation. An `nn.Parameter` trains.
        smoothness: p, which may train too. A large one makes a hard limiter.
    """

    def __init__(self, back_off_db: float | Tensor, smoothness: float | Tensor = 2.0) -> None:
        super().__init__(back_off_db)
        self.smoothness = _setting("smoothness", smoothness)

    def gain(self, power: Tensor) -> Tensor:
        # In logarithms, since |u|^2p overflows.
        exponent = self.smoothness * power.clamp(min=1e-30).log()
        return (softplus(exponent) / (-2 * self.smoothness)).exp()


def _setting(name: str, value: float | Tensor) -> float | Tensor:
    if isinstance(value, Tensor) and value.numel() == 1:
        check_number(name, value.item(), *RANGES[name])
        return value
    return check_number(name, value, *RANGES[name])
