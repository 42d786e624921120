"""Static filters for symbols that a scrambler turns.

The blocks' taps hold the rotation, so they change with every symbol. The filters are designed for
the taps without it, and work on the symbols as they are on the air.
"""

from typing import Any

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.static_filters import StaticFilters, Window
from torchdfe.equalizers.stretches import StretchedModel


class TurnedModel(StretchedModel):
    """Turned points lie on no axis, so the filters are never widely linear."""

    def __init__(self, blocks: Blocks, unknown_var: Tensor, stretch: int, window: Window) -> None:
        assert blocks.rotation is not None
        heard = blocks.rotation.repeat(len(blocks.samples) // len(blocks.rotation), 1, 1)
        self.turns = heard[:, : blocks.size, 0]
        plain = blocks._replace(taps=blocks.taps * heard.conj()[:, None], rotation=None)
        super().__init__(plain, unknown_var, stretch, window, None)

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        return super().cancel_all(filters, means * self.turns) * self.turns.conj()

    def feed_back(
        self, filters: StaticFilters, means: Tensor, variance: Tensor, gain: Tensor, *decision: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        turned, (prior_llr, *others) = means * self.turns, decision
        filtered = super().cancel_all(filters, turned)
        if filters.own:
            filtered = filtered + self._correlate(turned, filters.causal, filters.own)
        causal, spreads, gains = (
            self._by_block(x).unbind(1) for x in (filters.causal, variance, gain)
        )
        past, outputs = means.new_zeros(len(means), filters.own), []
        symbols = (x.split(1, dim=1) for x in (filtered, self.turns, prior_llr))
        for k, (sample, turn, prior) in enumerate(zip(*symbols, strict=True)):
            row = k // self.stretch
            estimate = (sample - (causal[row].conj() * past).sum(1, keepdim=True)) * turn.conj()
            outputs.append(
                ops.feedback(estimate, causal[row], spreads[row], gains[row], prior, *others)
            )
            past = torch.cat([past, outputs[-1][1] * turn], dim=1)[:, 1:]
        estimates, fed_back, posterior_var = (
            torch.cat(x, dim=1) for x in zip(*outputs, strict=True)
        )
        return estimates, fed_back, posterior_var
