"""The exact MMSE equalizers, with a new filter for every symbol."""

import torch

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Equalizer, Turn
from torchdfe.equalizers.static_filters import Window
from torchdfe.errors import choose
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.time_varying import FEEDBACKS


class TVEqualizer(Equalizer):
    """A time-varying (TV) equalizer. It needs no prediction, and costs several times the IV DFE.

    Its gradients come from the PyTorch definition.

    Args:
        constellation: The points.
        feedback: `"ep"` or `"app"` for a DFE; `"prior"` for the linear equalizer.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        feedback: str = "ep",
        window_before: int | None = None,
        window_after: int | None = None,
    ) -> None:
        super().__init__(constellation)
        self.feedback = choose("feedback", feedback, FEEDBACKS)
        self.window = Window(window_before, window_after)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        samples = blocks.samples.to(torch.complex128)
        symbols, variances, fed_back, feedback_vars = ops.time_varying(
            samples,
            blocks.taps.to(torch.complex128),
            blocks.noise_var.double(),
            turn.prior_llr.double(),
            self.constellation.points_like(samples),
            *self.window.sides(blocks.taps.shape[1]),
            self.feedback,
        )
        symbols, fed_back = symbols.to(blocks.samples.dtype), fed_back.to(blocks.samples.dtype)
        variances = variances.to(blocks.noise_var.dtype)
        llr = self.demap(symbols, variances, turn.prior_llr)
        feedback_var = feedback_vars.mean(1).to(variances.dtype)
        prior_var = self.soft_map(turn.prior_llr)[1]
        return Detection(llr, symbols, variances.mean(1), fed_back, feedback_var, prior_var)
