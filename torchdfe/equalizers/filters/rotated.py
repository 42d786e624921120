"""Static filters for symbols that a scrambler turns.

The blocks' taps hold the rotation, so they change with every symbol. The filters are designed for
the taps without it, and work on the symbols as they are on the air.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.filters.design import Decision, StaticFilters
from torchdfe.equalizers.filters.stretched import StretchedDesign
from torchdfe.equalizers.filters.window import Window


class RotatedDesign(StretchedDesign):
    """Turned points lie on no axis, so the filters are never widely linear."""

    def __init__(self, blocks: Blocks, stretch: int, window: Window) -> None:
        assert blocks.rotation is not None
        self.turns = blocks.rotation[:, : blocks.size, 0]
        plain = blocks._replace(taps=blocks.taps * blocks.rotation.conj()[:, None], rotation=None)
        super().__init__(plain, stretch, window, None)

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        return super().cancel_all(filters, means * self.turns) * self.turns.conj()

    def _feed_back(
        self, filters: StaticFilters, means: Tensor, decision: Decision
    ) -> tuple[Tensor, Tensor, Tensor]:
        turned, turns = means * self.turns, self.turns
        filtered = self._with_past(filters.causal, super().cancel_all(filters, turned), turned)
        # Turned back, each symbol has causal taps of its own.
        rows = torch.arange(self.size, device=means.device) // self.stretch
        loop = self._by_block(filters.causal), decision.variance.T, decision.gain.T
        causal, variance, gain = (x[:, rows] for x in loop)
        past = pad(turns, (filters.own, 0)).unfold(1, filters.own, 1)[:, :-1]
        causal = causal * past.conj() * turns[..., None]
        return ops.stretched_feedback(
            filtered * turns.conj(), causal, variance, gain, *decision[2:], 1
        )
