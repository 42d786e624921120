"""The exact MMSE equalizers, with a new filter for every symbol."""

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.equalizers.filters.window import Window
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer
from torchdfe.errors import choose
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.time_varying import FEEDBACKS

# In place of taps that are zero, so that a symbol which reaches no sample has a finite variance.
_FADED = 1e-12


class TVEqualizer(MMSEEqualizer):
    """A time-varying (TV) equalizer. It needs no prediction, and costs several times the IV DFE.

    Its gradients come from the PyTorch definition.

    Args:
        constellation: The points.
        feedback: `"ep"` or `"app"` for a DFE; `"prior"` for the linear equalizer.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        feedback: str = "ep",
        window_before: int | None = None,
        window_after: int | None = None,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
    ) -> None:
        super().__init__(constellation, demapper=demapper, widely_linear=widely_linear)
        self.window = Window(window_before, window_after)
        self.feedback = choose("feedback", feedback, FEEDBACKS)

    def prepare(self, blocks: Blocks) -> tuple[Tensor, Tensor]:
        return blocks.one_branch()

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        (window, axis), (samples, taps) = self.view(), given.prepared
        samples, taps = (x.to(torch.complex128).resolve_conj() for x in (samples, taps))
        if taps.shape[1] > 1:  # the response to symbol k is h[k+l, l]
            taps = torch.stack([taps[:, i : i + blocks.size, i] for i in range(blocks.length)], 2)
            taps = taps + _FADED * blocks.energy.sqrt()[:, None, None] * (taps == 0)
        design = FilterDesign(samples, taps, blocks.noise_var.double(), window, axis)
        points = self.constellation.points_like(samples)
        if axis is not None:
            samples, points = torch.view_as_real(samples).flatten(1), points / axis
        symbols, variances, fed_back, feedback_vars = ops.time_varying(
            samples,
            design.taps,
            design.noise_var / design.observations,
            given.prior_llr.double(),
            points,
            *design.shape,
            self.feedback,
        )
        symbols, fed_back = (((axis or 1) * x).to(blocks.taps.dtype) for x in (symbols, fed_back))
        variances = (design.observations * variances).to(blocks.noise_var.dtype)
        llr = self.demap(symbols, variances, given.prior_llr)
        feedback_var = feedback_vars.mean(1).to(variances.dtype)
        prior_var = self.soft_map(given.prior_llr)[1]
        return Detection(llr, symbols, variances.mean(1), fed_back, feedback_var, prior_var)
