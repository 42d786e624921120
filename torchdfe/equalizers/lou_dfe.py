"""The receiver of Lou et al., reconstructed from the paper's description of it."""

from typing import Any

from torch import Tensor

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.classic_dfe import ClassicDFE
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.equalizers.iv_le import IVLE
from torchdfe.link.constellation import Constellation


class LouDFE(ClassicDFE):
    """A linear equalizer first; then an APP DFE whose vc comes from the last posterior LLRs.

    Args:
        constellation: The points.
        options: `demapper`, `widely_linear` and `stretch`, as in `ClassicDFE`.
    """

    def __init__(self, constellation: Constellation | str, **options: Any) -> None:
        super().__init__(constellation, hard=False, **options)
        self.first = IVLE(self.constellation, **options)

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        if given.previous is None:
            return self.first.detect(blocks, given)
        return super().detect(blocks, given)

    def feedback_var(
        self, design: FilterDesign, given: PassInput, means: Tensor, prior_var: Tensor
    ) -> Tensor:
        last = given.previous
        if getattr(last, "prior_llr", None) is None:
            return prior_var
        return self.soft_map((last.llr + last.prior_llr).view_as(given.prior_llr))[1]
