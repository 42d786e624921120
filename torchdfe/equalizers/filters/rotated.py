"""Static filters for symbols that a scrambler turns.

The blocks' taps hold the rotation, so they change with every symbol. The filters are designed for
the taps without it, and work on the symbols as they are on the air.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.filters.design import StaticFilters, Window
from torchdfe.equalizers.filters.stretched import StretchedDesign


class RotatedDesign(StretchedDesign):
    """Turned points lie on no axis, so the filters are never widely linear."""

    def __init__(self, blocks: Blocks, stretch: int, window: Window) -> None:
        assert blocks.rotation is not None
        heard = blocks.rotation.repeat(len(blocks.samples) // len(blocks.rotation), 1, 1)
        self.turns = heard[:, : blocks.size, 0]
        plain = blocks._replace(taps=blocks.taps * heard.conj()[:, None], rotation=None)
        super().__init__(plain, stretch, window, None)

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        return super().cancel_all(filters, means * self.turns) * self.turns.conj()

    def feed_back(
        self, filters: StaticFilters, means: Tensor, variance: Tensor, gain: Tensor, *decision: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        turned, turns = means * self.turns, self.turns
        filtered = self._with_past(filters.causal, super().cancel_all(filters, turned), turned)
        # Turned back, each symbol has causal taps of its own.
        rows = torch.arange(self.size, device=means.device) // self.stretch
        causal, variance, gain = (
            self._by_block(x).index_select(1, rows) for x in (filters.causal, variance, gain)
        )
        past = pad(turns, (filters.own, 0)).unfold(1, filters.own, 1)[:, :-1]
        causal = causal * past.conj() * turns[..., None]
        prior_llr, points, hard = decision
        return ops.stretched_feedback(
            filtered * turns.conj(), causal, variance, gain, prior_llr, points, hard, 1
        )
