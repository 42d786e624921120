"""The IV DFE without prediction."""

import torch
from torch import Tensor

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Equalizer, Turn
from torchdfe.equalizers.static_filters import Window, design_filters
from torchdfe.link.constellation import Constellation


class ClassicDFE(Equalizer):
    """A DFE with static filters that take the feedback to be perfect: vc = 0.

    Args:
        constellation: The points.
        hard: Feed back the likeliest point, not the posterior mean.
    """

    def __init__(self, constellation: Constellation, *, hard: bool = False) -> None:
        super().__init__(constellation)
        self.hard, self.window = hard, Window()

    def feedback_var(self, blocks: Blocks, turn: Turn, means: Tensor, prior_var: Tensor) -> Tensor:
        """Return the vc [B] that the filters assume. A subclass may estimate it."""
        return torch.zeros_like(prior_var)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        means, prior_var = self.soft_map(turn.prior_llr)
        feedback_var = self.feedback_var(blocks, turn, means, prior_var)
        filters = design_filters(blocks, self.window, feedback_var, prior_var)
        variance = filters.equalized_var
        symbols, fed_back, _ = ops.feedback(
            filters.cancel_future(blocks.samples, means),
            filters.causal,
            variance,
            torch.zeros_like(variance),
            turn.prior_llr,
            self.constellation.points_like(means),
            self.hard,
        )
        llr = self.demap(symbols, variance[:, None], turn.prior_llr)
        return Detection(llr, symbols, variance, fed_back, feedback_var, prior_var)
