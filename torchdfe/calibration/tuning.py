"""The places where the IV DFE can be tuned, and their analytic settings."""

from typing import NamedTuple

from torch import Tensor, nn

from torchdfe.link.constellation import Constellation
from torchdfe.prediction.predictor import BlockStatistics

PAPER_BETA = 0.2
_PAPER_SPACING = 0.585  # the least squared distance in 8-PSK, rounded down
# For self-iterations, set by trial on Proakis C and measured radio channels. Calibration files
# store changes to these constants and to PAPER_BETA, so a change needs a new file version.
DAMPING = 0.5
MEMORY = 0.3
SELF_ITERATED_SCALE = 0.8


def default_beta(constellation: Constellation) -> float:
    """The paper's β suits 8-PSK. A wrong decision among denser points is a smaller error."""
    return PAPER_BETA * min(float(constellation.spacing()) / _PAPER_SPACING, 1.0)


class PreviousPass(NamedTuple):
    """What the equalizer made of the last turbo iteration."""

    llr: Tensor  #: extrinsic, [B, K·Q]
    equalized_var: Tensor  #: ve, [B]
    prior_var: Tensor  #: va, [B]


class Priors(NamedTuple):
    """LLRs [B, K, Q]."""

    demapper: Tensor  #: for the extrinsic output
    equalizer: Tensor  #: for the symbols that are cancelled


class VarianceFactors(NamedTuple):
    """Factors on variances for one run over the block: numbers, or [B]."""

    future: float | Tensor = 1.0  #: on the anti-causal variance, in the filters
    decision: float | Tensor = 1.0  #: on ve, in the feedback's posterior


class Equalized(NamedTuple):
    """The outcome of one run of the feedback loop."""

    symbols: Tensor  #: xe, [B, K]
    equalized_var: Tensor  #: ve, [B]
    feedback: Tensor  #: [B, K]
    feedback_var: Tensor  #: vc, [B]
    posterior_var: Tensor  #: γ, [B, K]
    symbol_var: Tensor  #: ve for the demapper, [B, 1]; or [B, K], where the filters change
    observations: int  #: ve over the true variance of xe: 2 for real symbols, else 1


class Blend(NamedTuple):
    """What is made of a run: numbers, or [B]."""

    damping: float | Tensor  #: the share of the old anti-causal estimates that stays
    memory: float | Tensor  #: the share of the earlier runs in the equalized symbols
    next_var: float | Tensor = 1.0  #: a factor on the next anti-causal variance
    demap_var: float | Tensor = 1.0  #: a factor on ve, in the demapper
    llr_scale: float | Tensor = 1.0  #: a factor on the extrinsic LLRs


class Tuning(nn.Module):
    """The paper's receiver, which leaves everything as it is. A calibration overrides this."""

    def __init__(self, beta: float) -> None:
        super().__init__()
        self.analytic_beta = beta

    @property
    def for_paper_receiver(self) -> bool:
        """Whether these settings need the paper's window, and circular filters for real points."""
        return False

    def priors(
        self, llr: Tensor, noise_var: Tensor, iteration: int, last: PreviousPass | None
    ) -> Priors:
        return Priors(llr, llr)

    def beta(self, noise_var: Tensor, iteration: int) -> float | Tensor:
        return self.analytic_beta

    def variance_factors(
        self, statistics: BlockStatistics, feedback_var: Tensor
    ) -> VarianceFactors:
        return VarianceFactors()

    def blend(self, statistics: BlockStatistics, run: Equalized) -> Blend:
        scale = SELF_ITERATED_SCALE if statistics.self_iteration else 1.0
        return Blend(DAMPING, MEMORY, llr_scale=scale)
