"""The places where the list DFE can be tuned, and their analytic settings."""

import math
from typing import NamedTuple

from torch import Tensor, nn

from torchdfe.calibration.tuning import PreviousPass

# Set by trial, for a list no longer than the constellation. Calibration files store changes
# to these constants, so a change needs a new file version.
ECHO = 0.25
LOOK_AHEAD = 1.2
PRUNED = 1.1
LLR_SCALE = 0.75
MEMORY = 0.25
# The turbo loop needs some tempering even where the equalizer is nearly exact.
_LEAST_NEED = 0.4


class ListStatistics(NamedTuple):
    """What is known of a pass before it starts."""

    prior_llr: Tensor  #: [B, K·Q]
    noise_var: Tensor  #: relative to the channel's energy, [B]
    iteration: int
    last: PreviousPass | None
    points_a_survivor: float  #: M/N; 0 if the list holds every state
    points: int  #: M
    is_real: bool

    def for_each_block(self, *values: float) -> list[Tensor]:
        return [self.noise_var.new_full(self.noise_var.shape, value) for value in values]


class SearchSettings(NamedTuple):
    """The settings of a search, each [B]."""

    decoder_scale: Tensor  #: a factor on the priors
    echo: Tensor  #: the share of the last pass's LLRs that the Gaussians add to them
    look_ahead: Tensor  #: a factor on the Gaussians' variances
    pruned: Tensor  #: ln β of a pruned branch


class Outcome(NamedTuple):
    """What a search finds; but for the LLRs, as means over a block [B]."""

    llr: Tensor  #: extrinsic, [B, K·Q]
    prior_var: Tensor  #: the Gaussians' variance
    equalized_var: Tensor
    pruning_loss: Tensor  #: -ln of the posterior share that a step kept


class OutputSettings(NamedTuple):
    """What is made of a search, each [B]."""

    llr_scale: Tensor  #: a factor on its extrinsic LLRs
    memory: Tensor  #: the share of the last pass's LLRs that is added to them


class ListTuning(nn.Module):
    """Constants that fade as the list grows. A calibration overrides this."""

    ldpc_gain = 0.18

    def ldpc_scale(self, statistics: ListStatistics) -> float:
        """Return the factor on the LLRs that a sum-product decoder exchanges.

        The list's are tempered, so belief propagation answers too timidly; but with fewer
        survivors than points they are still too sure.
        """
        ratio = statistics.points_a_survivor
        return 0.85 if ratio > 1 else 1 + self.ldpc_gain * ratio**0.5

    def search(self, statistics: ListStatistics) -> SearchSettings:
        values = 1.0, ECHO, LOOK_AHEAD, math.log(PRUNED) * _need(statistics)
        return SearchSettings(*statistics.for_each_block(*values))

    def output(self, statistics: ListStatistics, outcome: Outcome) -> OutputSettings:
        need = _need(statistics)
        memory = MEMORY * need if statistics.last else 0.0
        scale = (1 - (1 - LLR_SCALE) * need) * (1 - memory)
        return OutputSettings(*statistics.for_each_block(scale, memory))


def _need(statistics: ListStatistics) -> float:
    ratio = statistics.points_a_survivor
    return max(min(ratio, 1.0) ** 0.5, _LEAST_NEED) if ratio else 0.0
