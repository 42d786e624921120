"""The linear equalizer with static filters."""

from torch import nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Turn
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer
from torchdfe.equalizers.static_filters import Window
from torchdfe.link.constellation import Constellation


class IVLE(MMSEEqualizer):
    """The iteration-variant linear MMSE equalizer: it cancels with the priors' means alone.

    Args:
        constellation: The points.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        window_before: int | None = None,
        window_after: int | None = None,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
    ) -> None:
        super().__init__(
            constellation, demapper, widely_linear, Window(window_before, window_after)
        )

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        means, prior_var = self.soft_map(turn.prior_llr)
        filters = self.model(blocks).design(prior_var, prior_var)
        symbols = filters.cancel_all(blocks.samples, means)
        llr = self.demap(symbols, filters.equalized_var[:, None], turn.prior_llr)
        return Detection(llr, symbols, filters.equalized_var, means, prior_var, prior_var)
