"""The IV DFE without prediction."""

import torch
from torch import Tensor, nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import Decision, FilterDesign
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer
from torchdfe.link.constellation import Constellation


class ClassicDFE(MMSEEqualizer):
    """A DFE with static filters that take the feedback to be perfect: vc = 0.

    Args:
        constellation: The points.
        hard: Feed back the likeliest point, not the posterior mean.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols that one set of filters serves, as in `IVLE`.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        hard: bool = False,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
        stretch: int | None = None,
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
        design, points = given.prepared.given(prior_var), self.constellation.points_like(means)
        feedback_var = self.feedback_var(design, given, means, prior_var)
        filters = design.filters(feedback_var, prior_var)
        ve = filters.equalized_var
        decision = Decision(ve, torch.zeros_like(ve), given.prior_llr, points, self.hard)
        run = design.equalize(filters, means, decision)
        llr = self.demap(run.symbols, run.symbol_var, given.prior_llr)
        return Detection(llr, run.symbols, run.equalized_var, run.feedback, feedback_var, prior_var)
