"""The receiver of Tao et al., reconstructed from the paper's description of it."""

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.classic_dfe import ClassicDFE
from torchdfe.equalizers.equalizer import Turn
from torchdfe.errors import check_count
from torchdfe.link.constellation import Constellation


class TaoDFE(ClassicDFE):
    """An APP DFE whose vc is the posterior variance of a few linearly equalized symbols.

    Args:
        constellation: The points.
        symbols: How many, from the start of the block.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        symbols: int = 32,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
    ) -> None:
        super().__init__(constellation, demapper=demapper, widely_linear=widely_linear)
        self.symbols = check_count("symbols", symbols, 1)

    def feedback_var(self, blocks: Blocks, turn: Turn, means: Tensor, prior_var: Tensor) -> Tensor:
        filters = self.model(blocks).design(prior_var, prior_var)
        reach = self.symbols + filters.anticausal.shape[1]
        symbols = filters.cancel_all(blocks.samples[:, :reach], means[:, :reach])[:, : self.symbols]
        # With no causal taps, the feedback loop gives plain posteriors.
        _, _, posterior_var = ops.feedback(
            symbols,
            filters.causal[:, :0],
            filters.equalized_var,
            torch.zeros_like(prior_var),
            turn.prior_llr[:, : self.symbols],
            self.constellation.points_like(means),
            False,
        )
        return posterior_var.mean(1)
