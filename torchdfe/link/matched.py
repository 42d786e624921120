"""A link without its interference."""

from typing import Any

import torch

from torchdfe.arithmetic import squared
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.link import Link
from torchdfe.link.response import ChannelResponse


class _Matched(ChangingChannel):
    """One tap with all the energy that another channel gives each symbol."""

    length, branches = 1, 1

    def __init__(self, link: Link) -> None:
        super().__init__()
        self.channel = link.channel

    def forward(
        self, blocks: int, generator: torch.Generator | None = None, *, symbols: int = 256
    ) -> Any:
        options = {"symbols": symbols} if isinstance(self.channel, ChangingChannel) else {}
        taps = self.channel(blocks, generator, **options)
        if not isinstance(taps, ChannelResponse):
            return squared(taps).sum(-1, keepdim=True).sqrt() + 0j
        powers = squared(taps.taps).sum(1).expand(-1, symbols + taps.taps.shape[3] - 1, -1)
        energy = powers.unfold(1, powers.shape[2], 1).diagonal(0, 2, 3).sum(2)
        return ChannelResponse(energy.sqrt()[:, None, :, None] + 0j)


def without_interference(link: Link) -> Link:
    """Return the link as a matched filter sees it when a genie cancels all other symbols."""
    return Link(link.frame, _Matched(link))
