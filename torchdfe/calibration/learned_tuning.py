"""A calibration's settings for one modulation."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchdfe import ops
from torchdfe.calibration.departures import note
from torchdfe.calibration.tuning import (
    DAMPING,
    MEMORY,
    PAPER_BETA,
    Blend,
    Equalized,
    PreviousPass,
    Priors,
    Trust,
    Tuning,
)
from torchdfe.link.frame import PRIOR_LIMIT
from torchdfe.ops.definitions.squash import ECHO, FACTOR, SHARE
from torchdfe.prediction.perceptron import Perceptron
from torchdfe.prediction.predictor import BlockStatistics

_HIDDEN = 16
_MAX_ECHO = 0.6
_BLEND_KINDS = [FACTOR, FACTOR, FACTOR, SHARE, SHARE]


class Scales(nn.Module):
    """The networks of a full calibration. Modulations share their weights, not their biases."""

    def __init__(self, modulations: int, iterations: int, self_iterations: int) -> None:
        super().__init__()
        runs = (modulations, iterations + 1, self_iterations + 1)
        # Iteration 0 has no priors to scale.
        self.priors = Perceptron(4, _HIDDEN, 2, (modulations, iterations)) if iterations else None
        self.trust = Perceptron(4, _HIDDEN, 2, runs)
        self.blend = Perceptron(7, _HIDDEN, 5 if self_iterations else 2, runs)


class Weights(nn.Module):
    """All that the IV DFE can learn, for one or more modulations."""

    self_iterations: int
    for_paper_receiver: bool
    beta_logit: nn.Parameter | None  #: [modulations, iterations + 1]
    per_block: nn.Module
    predictors: nn.ModuleList
    scales: Scales | None


class LearnedTuning(Tuning):
    """Departs from `Tuning` by learned amounts, all of which start at zero."""

    def __init__(self, calibration: Weights, modulation: int, beta: float = PAPER_BETA) -> None:
        super().__init__(beta)
        self.calibration, self.modulation = calibration, modulation
        #: While this is a dictionary, it collects the mean of every learned value.
        self.record: dict[str, float] | None = None

    @property
    def for_paper_receiver(self) -> bool:
        return self.calibration.for_paper_receiver

    @property
    def predictor(self) -> nn.Module | None:
        predictors = self.calibration.predictors
        return predictors[self.modulation] if predictors else None

    def beta(self, noise_var: Tensor, iteration: int) -> float | Tensor:
        logits = self.calibration.beta_logit
        start = PAPER_BETA if self.for_paper_receiver else self.analytic_beta
        if logits is None:
            return start
        logit = logits[self.modulation, min(iteration, logits.shape[1] - 1)]
        logit = self.calibration.per_block(logit.expand(1, len(noise_var)))[0]
        beta = ops.squash(2 * logit.to(noise_var.dtype), start)
        note(self.record, iteration, beta=beta)
        return beta

    def priors(
        self, llr: Tensor, noise_var: Tensor, iteration: int, last: PreviousPass | None
    ) -> Priors:
        scales = self.calibration.scales
        if scales is None or scales.priors is None or not iteration or last is None:
            return super().priors(llr, noise_var, iteration, last)
        flat = llr.flatten(1)
        power = ops.mean_square(flat, PRIOR_LIMIT)
        inputs = [noise_var, power / 100, last.equalized_var, last.prior_var]
        case = self.modulation, iteration - 1
        scale, echo = scales.priors.settings(inputs, case, [FACTOR, ECHO], [1.0, _MAX_ECHO])
        note(self.record, iteration, decoder_scale=scale, echo=echo)
        # The equalizer forgets all between turbo iterations, so an echo of its last output helps
        # it to cancel. The demapper does not get the echo, so its output stays extrinsic.
        weighed = ops.scale_priors(flat, last.llr, scale, echo, PRIOR_LIMIT)
        return Priors(*(values.view_as(llr) for values in weighed))

    def trust(self, statistics: BlockStatistics, feedback_var: Tensor) -> Trust:
        if (scales := self.calibration.scales) is None:
            return super().trust(statistics, feedback_var)
        inputs = [statistics.noise_var, statistics.prior_var, statistics.future_var, feedback_var]
        case = self._case(statistics)
        trust = Trust(*scales.trust.settings(inputs, case, [FACTOR, FACTOR], [1.0, 1.0]))
        note(self.record, *case[1:], future_var=trust.future, decision_var=trust.decision)
        return trust

    def blend(self, statistics: BlockStatistics, run: Equalized) -> Blend:
        analytic = super().blend(statistics, run)
        calibration = self.calibration
        if (scales := calibration.scales) is None:
            return analytic
        ve, vc = run.equalized_var, run.feedback_var
        inputs = [statistics.noise_var, statistics.prior_var, statistics.future_var, ve, vc]
        inputs += ops.error_ratio(run.symbols, run.feedback, run.posterior_var, ve, vc, run.parts)
        count, case = 5 if calibration.self_iterations else 2, self._case(statistics)
        starts = [1.0, float(analytic.llr_scale), 1.0, DAMPING, MEMORY]
        found: Sequence[float | Tensor]
        found = scales.blend.settings(inputs, case, _BLEND_KINDS[:count], starts[:count])
        found = [*found, *starts[count:]]
        demap_var, llr_scale, next_var, damping, memory = found
        blend = Blend(damping, memory, next_var, demap_var, llr_scale)
        if self.record is not None:
            note(self.record, *case[1:], **blend._asdict())
        return blend

    def _case(self, statistics: BlockStatistics) -> tuple[int, int, int]:
        return self.modulation, statistics.iteration, statistics.self_iteration
