"""A user's own response over time."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.checks import as_complex, as_generator, shape
from torchdfe.errors import InputError, check_count, check_number
from torchdfe.limits import MAX_BRANCHES, MAX_FRAME_SIZE, MAX_TAPS
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.response import ChannelResponse
from torchdfe.link.trainable import hold


class MeasuredChannel(ChangingChannel):
    """Replays snapshots of a channel, scaled to unit mean energy on a branch.

    Each frame starts at a random time. Between snapshots the taps follow straight lines.

    Args:
        snapshots: Symbol-spaced taps [time, L], or [R, time, L] for several branches. An
            `nn.Parameter` trains.
        spacing: The symbols from one snapshot to the next.
    """

    def __init__(self, snapshots: Any, *, spacing: float = 1.0) -> None:
        super().__init__()
        values = as_complex("snapshots", snapshots).detach()
        if values.dim() not in (2, 3) or values.shape[-2] < 2 or not values.any():
            raise InputError(
                "snapshots must have the shape [time, taps] or [branches, time, taps], with two "
                f"times or more and not all zero; got {shape(values)}"
            )
        self.length = check_count(
            "the number of taps (the last axis)", values.shape[-1], 1, MAX_TAPS
        )
        self.branches = check_count(
            "the number of branches", values.shape[:-2].numel(), 1, MAX_BRANCHES
        )
        self.spacing = check_number("spacing", spacing, 1e-3, 1e9)
        self.table = hold(snapshots, values, _unit_energy)

    def forward(
        self, blocks: int, generator: torch.Generator | None = None, *, symbols: int = 256
    ) -> ChannelResponse:
        table, generator = self.table.value(), as_generator(generator, self.table.device)
        times = check_count("symbols", symbols, 1, MAX_FRAME_SIZE) + self.length - 1
        lasting = int((table.shape[1] - 1) * self.spacing) + 1
        if lasting < times:
            raise InputError(
                f"the measured channel lasts {lasting:,} symbols, but a frame with its echo takes "
                f"{times:,}; give the snapshots' spacing, or use shorter frames"
            )
        shape = (check_count("blocks", blocks, 1), 1)
        start = torch.randint(lasting - times + 1, shape, generator=generator, device=table.device)
        place = (start + torch.arange(times, device=table.device)).double() / self.spacing
        row = place.long().clamp(max=table.shape[1] - 2)
        ahead = (place - row)[..., None].to(table.real.dtype)
        taps = table[:, row] * (1 - ahead) + table[:, row + 1] * ahead
        return ChannelResponse(taps.transpose(0, 1).contiguous())


def _unit_energy(snapshots: Tensor) -> Tensor:
    taps = snapshots.reshape(-1, *snapshots.shape[-2:]) / snapshots.detach().abs().max()
    return taps / squared(taps).sum(2).mean().sqrt()
