"""Channels with inter-symbol interference."""

import re
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex, as_generator, readable, shape
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_BRANCHES, MAX_LONG_TAPS
from torchdfe.link.response import ChannelResponse, Taps
from torchdfe.link.trainable import hold

CHANNELS = {
    "awgn": [1.0],
    "proakis-a": [0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0.0, 0.21, 0.03, 0.07],
    "proakis-b": [0.407, 0.815, 0.407],
    "proakis-c": [1.0, 2.0, 3.0, 2.0, 1.0],
}


class Channel(nn.Module):
    """A source of taps, h[0] first, scaled to unit energy (for Rayleigh, on average).

    Args:
        taps: `awgn`, `proakis-a`, `proakis-b`, `proakis-c`; `rayleigh:L` for L equally strong
            taps drawn anew for each block; your own taps [L]; or many channels [C, L], of which
            each block draws one. A column [L, 1] is one channel. An `nn.Parameter` trains, and
            is scaled anew on each use.
        antennas: Branches that each draw their own taps and noise. With more than one, a call
            returns a `ChannelResponse`.

    >>> Channel([3, 4j])(blocks=10)
    tensor([0.6000+0.0000j, 0.0000+0.8000j])
    """

    def __init__(self, taps: str | Any, *, antennas: int = 1) -> None:
        super().__init__()
        self.branches = check_count("antennas", antennas, 1, MAX_BRANCHES)
        self.name, self.fading = "custom", False
        if isinstance(taps, str):
            if rayleigh := re.fullmatch(r"\s*rayleigh\s*:\s*(\d{1,9})\s*", taps, re.IGNORECASE):
                length = check_count("the number of taps", int(rayleigh[1]), 1, MAX_LONG_TAPS)
                self.name, self.fading, taps = f"rayleigh:{length}", True, [1.0] * length
            else:
                self.name = choose("channel", taps, [*CHANNELS, "rayleigh:L"])
                if self.name not in CHANNELS:
                    raise InputError("give the channel its number of taps, as in rayleigh:5")
                taps = CHANNELS[self.name]
        values = _checked(taps)
        self.length = _as_rows(values).shape[1]
        self.table = hold(taps, values, _unit_energy)

    @property
    def taps(self) -> Tensor:
        """Every channel, [C, L]; for Rayleigh, the standard deviations of the taps."""
        return self.table.value().clone()

    def forward(self, blocks: int, generator: torch.Generator | None = None) -> Taps:
        """Return taps: [L] if all blocks share them, else [blocks, L]."""
        count = check_count("blocks", blocks, 0) * self.branches
        taps = self._draw(count, as_generator(generator, self.table.device))
        if self.branches == 1:
            return taps
        return ChannelResponse(taps.expand(count, -1).unflatten(0, (-1, self.branches, 1)))

    def _draw(self, blocks: int, generator: torch.Generator | None) -> Tensor:
        taps = self.taps
        if self.fading:
            return taps * torch.randn(
                blocks, self.length, generator=generator, dtype=taps.dtype, device=taps.device
            )
        if len(taps) == 1:
            return taps[0]
        return taps[torch.randint(len(taps), (blocks,), generator=generator, device=taps.device)]

    def extra_repr(self) -> str:
        return f"{self.name}, {self.length} taps"


def _checked(taps: Any) -> Tensor:
    values = as_complex("taps", taps).detach()
    if values.squeeze().dim() > 2 or not values.numel():
        raise InputError(f"taps must have shape [L] or [channels, L], got {shape(values)}")
    return as_taps(_as_rows(values))


def _as_rows(taps: Tensor) -> Tensor:
    # One tap scaled to unit energy is only a phase, so nobody means a column as many channels.
    return torch.atleast_2d(taps.squeeze())


def _unit_energy(taps: Tensor) -> Tensor:
    # The largest tap first, so that the energy neither overflows nor underflows.
    rows = _as_rows(taps)
    rows = rows / rows.detach().abs().amax(-1, keepdim=True)
    return rows / squared(rows).sum(-1, keepdim=True).sqrt()


def as_taps(value: Any, like: Tensor | None = None) -> Tensor:
    """Return finite complex taps [..., L], of which no channel is all zero."""
    taps = as_complex("taps", value, like)
    check_count("the number of taps", taps.shape[-1], 1, MAX_LONG_TAPS)
    if readable(taps) and not (taps != 0).any(-1).all():
        raise InputError("taps are all zero: a channel needs at least one tap that is not")
    return taps
