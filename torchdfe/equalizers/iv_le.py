"""The linear equalizer with static filters."""

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Equalizer, Turn
from torchdfe.equalizers.static_filters import Window, design_filters
from torchdfe.link.constellation import Constellation


class IVLE(Equalizer):
    """The iteration-variant linear MMSE equalizer: it cancels with the priors' means alone.

    Args:
        constellation: The points.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        window_before: int | None = None,
        window_after: int | None = None,
    ) -> None:
        super().__init__(constellation)
        self.window = Window(window_before, window_after)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        means, prior_var = self.soft_map(turn.prior_llr)
        filters = design_filters(blocks, self.window, prior_var, prior_var)
        symbols = filters.cancel_all(blocks.samples, means)
        llr = self.demap(symbols, filters.equalized_var[:, None], turn.prior_llr)
        return Detection(llr, symbols, filters.equalized_var, means, prior_var, prior_var)
