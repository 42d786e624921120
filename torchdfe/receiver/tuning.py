"""The places where the IV DFE can be tuned, and their analytic settings."""

from typing import NamedTuple

from torch import Tensor, nn

from torchdfe.receiver.equalizer import Turn
from torchdfe.receiver.predictor import BlockStatistics

PAPER_BETA = 0.2
# For self-iterations, set by trial on Proakis C and measured radio channels. Calibration files
# store departures from these constants and from PAPER_BETA, so a change needs a new file version.
DAMPING = 0.5
MEMORY = 0.3
SELF_ITERATED_SCALE = 0.8


class Priors(NamedTuple):
    """LLRs [B, K, Q]."""

    demapper: Tensor  #: for the extrinsic output
    equalizer: Tensor  #: for the symbols that are cancelled


class Trust(NamedTuple):
    """Factors on variances for one sweep over the block: numbers, or [B]."""

    future: float | Tensor = 1.0  #: on the anti-causal variance, in the filters
    decision: float | Tensor = 1.0  #: on ve, in the feedback's posterior


class Sweep(NamedTuple):
    """The outcome of one sweep of the feedback loop."""

    symbols: Tensor  #: xe, [B, K]
    equalized_var: Tensor  #: ve, [B]
    feedback: Tensor  #: [B, K]
    feedback_var: Tensor  #: vc, [B]
    posterior_var: Tensor  #: γ, [B, K]


class Blend(NamedTuple):
    """What is made of a sweep: numbers, or [B]."""

    damping: float | Tensor  #: the share of the old anti-causal estimates that stays
    memory: float | Tensor  #: the share of the earlier sweeps in the equalized symbols
    next_var: float | Tensor = 1.0  #: a factor on the next anti-causal variance
    demap_var: float | Tensor = 1.0  #: a factor on ve, in the demapper
    llr_scale: float | Tensor = 1.0  #: a factor on the extrinsic LLRs


class Tuning(nn.Module):
    """The paper's receiver, which leaves everything as it is. A calibration overrides this."""

    def priors(self, turn: Turn, noise_var: Tensor) -> Priors:
        return Priors(turn.prior_llr, turn.prior_llr)

    def beta(self, turn: Turn) -> float | Tensor:
        # With no priors va is 1, and a floor of 0.2 would cause an error floor.
        return PAPER_BETA if turn.coded else 0.0

    def trust(self, statistics: BlockStatistics, feedback_var: Tensor) -> Trust:
        return Trust()

    def blend(self, statistics: BlockStatistics, sweep: Sweep) -> Blend:
        scale = SELF_ITERATED_SCALE if statistics.self_iteration else 1.0
        return Blend(DAMPING, MEMORY, llr_scale=scale)
