"""The IV DFE without prediction."""

import torch
from torch import Tensor, nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.equalizers.mmse_equalizer import STRETCH, MMSEEqualizer
from torchdfe.link.constellation import Constellation


class ClassicDFE(MMSEEqualizer):
    """A DFE with static filters that take the feedback to be perfect: vc = 0.

    Args:
        constellation: The points.
        hard: Feed back the likeliest point, not the posterior mean.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols for which one set of filters serves.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        hard: bool = False,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
        stretch: int = STRETCH,
    ) -> None:
        super().__init__(
            constellation, demapper=demapper, widely_linear=widely_linear, stretch=stretch
        )
        self.hard = hard

    def feedback_var(
        self, design: FilterDesign, given: PassInput, means: Tensor, prior_var: Tensor
    ) -> Tensor:
        """Return the vc [B] that the filters assume. A subclass may estimate it."""
        return torch.zeros_like(prior_var)

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        means, prior_var = self.soft_map(given.prior_llr)
        design, points = self.design(blocks, prior_var), self.constellation.points_like(means)
        feedback_var = self.feedback_var(design, given, means, prior_var)
        filters = design.filters(design.rows(feedback_var), design.rows(prior_var))
        variance = filters.equalized_var
        symbols, fed_back, _ = design.feed_back(
            filters, means, variance, torch.zeros_like(variance), given.prior_llr, points, self.hard
        )
        llr = self.demap(symbols, design.of_symbols(variance), given.prior_llr)
        return Detection(
            llr, symbols, design.of_blocks(variance), fed_back, feedback_var, prior_var
        )
