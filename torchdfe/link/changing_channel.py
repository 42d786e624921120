"""The interface of channels whose taps change within a frame."""

import torch
from torch import nn

from torchdfe.link.response import ChannelResponse


class ChangingChannel(nn.Module):
    """A source of taps for each sample. A subclass sets `length` and `branches`."""

    length: int
    branches: int
    fading = True

    def forward(
        self, blocks: int, generator: torch.Generator | None = None, *, symbols: int = 256
    ) -> ChannelResponse:
        """Return taps [blocks, R, symbols+L-1, L], independent from block to block."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")
