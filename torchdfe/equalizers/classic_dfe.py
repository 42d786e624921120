"""The IV DFE without prediction."""

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Turn
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer
from torchdfe.equalizers.static_filters import Window
from torchdfe.link.constellation import Constellation


class ClassicDFE(MMSEEqualizer):
    """A DFE with static filters that take the feedback to be perfect: vc = 0.

    Args:
        constellation: The points.
        hard: Feed back the likeliest point, not the posterior mean.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        hard: bool = False,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
    ) -> None:
        super().__init__(constellation, demapper, widely_linear, Window())
        self.hard = hard

    def feedback_var(self, blocks: Blocks, turn: Turn, means: Tensor, prior_var: Tensor) -> Tensor:
        """Return the vc [B] that the filters assume. A subclass may estimate it."""
        return torch.zeros_like(prior_var)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        means, prior_var = self.soft_map(turn.prior_llr)
        feedback_var = self.feedback_var(blocks, turn, means, prior_var)
        filters = self.model(blocks).design(feedback_var, prior_var)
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
