"""The linear equalizer with static filters."""

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer


class IVLE(MMSEEqualizer):
    """The iteration-variant linear MMSE equalizer: it cancels with the priors' means alone.

    Args:
        constellation: The points.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols for which one set of filters serves: by default
            32, and 8 for points denser than 16-QAM's.
    """

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        means, prior_var = self.soft_map(given.prior_llr)
        design = given.prepared.given(prior_var)
        filters = design.filters(prior_var, prior_var)
        symbols, variance = design.cancel_all(filters, means), filters.equalized_var
        llr = self.demap(symbols, design.of_symbols(variance), given.prior_llr)
        return Detection(llr, symbols, design.of_blocks(variance), means, prior_var, prior_var)
