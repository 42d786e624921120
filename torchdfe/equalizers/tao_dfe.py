"""The receiver of Tao et al., reconstructed from the paper's description of it."""

from typing import Any

from torch import Tensor

from torchdfe import ops
from torchdfe.equalizers.classic_dfe import ClassicDFE
from torchdfe.equalizers.equalizer import PassInput
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.errors import check_count
from torchdfe.link.constellation import Constellation


class TaoDFE(ClassicDFE):
    """An APP DFE whose vc is the posterior variance of a few linearly equalized symbols.

    Args:
        constellation: The points.
        symbols: How many, from the start of the block.
        options: `demapper`, `widely_linear` and `stretch`, as in `ClassicDFE`.
    """

    def __init__(
        self, constellation: Constellation | str, *, symbols: int = 32, **options: Any
    ) -> None:
        super().__init__(constellation, hard=False, **options)
        self.symbols = check_count("symbols", symbols, 1)

    def feedback_var(
        self, design: FilterDesign, given: PassInput, means: Tensor, prior_var: Tensor
    ) -> Tensor:
        filters = design.filters(prior_var, prior_var)
        symbols = design.cancel_all(filters, means)[:, : self.symbols]
        variance, prior_llr = design.of_symbols(filters.equalized_var)[:, 0], given.prior_llr
        points = self.constellation.points_like(means)
        _, posterior_var = ops.posterior(symbols, variance, prior_llr[:, : self.symbols], points)
        return posterior_var.mean(1)
