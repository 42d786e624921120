"""The receiver of Lou et al., reconstructed from the paper's description of it."""

from torch import Tensor, nn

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
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols that one set of filters serves, as in `IVLE`.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
        stretch: int | None = None,
    ) -> None:
        super().__init__(
            constellation, demapper=demapper, widely_linear=widely_linear, stretch=stretch
        )
        self.first = IVLE(
            self.constellation, demapper=demapper, widely_linear=widely_linear, stretch=stretch
        )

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
