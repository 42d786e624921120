"""A calibration's settings for one modulation."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.arithmetic import mean_square
from torchdfe.calibration import tuning
from torchdfe.calibration.learned_values import as_echo, as_factor, as_share, note
from torchdfe.calibration.tuning import Blend, Equalized, PreviousPass, Priors, VarianceFactors
from torchdfe.errors import InputError
from torchdfe.link.constellation import Constellation
from torchdfe.link.frame import PRIOR_LIMIT
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.prediction.perceptron import Perceptron
from torchdfe.prediction.predictor import BlockStatistics

_HIDDEN = 16
# Once the decoder is sure, an echo only brings back the errors that it has corrected. So it fades
# where the priors' mean square is above this.
_UNSURE = 30.0


class Scales(nn.Module):
    """The networks of a full calibration. Modulations share their weights, not their biases."""

    def __init__(self, modulations: int, iterations: int, self_iterations: int) -> None:
        super().__init__()
        runs = (modulations, iterations + 1, self_iterations + 1)
        # Iteration 0 has no priors to scale.
        self.priors = Perceptron(4, _HIDDEN, 2, (modulations, iterations)) if iterations else None
        # Files store the network of `variance_factors` under this name.
        self.trust = Perceptron(4, _HIDDEN, 2, runs)
        self.blend = Perceptron(7, _HIDDEN, 5 if self_iterations else 2, runs)


class Weights(nn.Module):
    """What a `Calibration` holds for the IV DFE, for one or more modulations."""

    model: str
    iterations: int
    self_iterations: int
    for_paper_receiver: bool
    modulations: list[dict[str, Any]]  #: the name and the points of each
    beta: list[float] | None  #: for each iteration, in place of the default
    beta_logit: nn.Parameter | None  #: [modulations, iterations + 1]
    per_block: nn.Module
    predictors: nn.ModuleList
    scales: Scales | None

    def index(self, constellation: Constellation) -> int:
        """Return the number of the modulation with these points."""
        raise NotImplementedError


class LearnedTuning(tuning.Tuning):
    """Differs from `Tuning` by learned amounts, all of which start at zero."""

    @staticmethod
    def add_weights(weights: Weights, served: list[Constellation], fit: bool) -> None:
        model, count = weights.model, len(served)
        runs = {"iterations": weights.iterations, "self_iterations": weights.self_iterations}
        if model != "predictor" and max(weights.beta or [0]) >= 1:
            raise InputError("a β that is learned must start below 1")
        logits = torch.zeros(count, weights.iterations + 1)
        weights.beta_logit = None if model == "predictor" else nn.Parameter(logits)
        weights.predictors = nn.ModuleList(
            NeuralPredictor(points if fit else None, **runs) for points in served if model != "beta"
        )
        weights.scales = Scales(count, **runs) if model == "full" else None

    def __init__(self, calibration: Weights, constellation: Constellation) -> None:
        index = calibration.index(constellation)
        start = calibration.modulations[index].get("start")
        basis = (
            constellation if start is None else from_pairs(start).to(constellation.table.precision)
        )
        super().__init__(tuning.default_beta(basis))
        self.calibration, self.modulation, self._start = calibration, index, [basis]
        #: While this is a dictionary, it collects the mean of every learned value.
        self.record: dict[str, float] | None = None

    @property
    def for_paper_receiver(self) -> bool:
        return self.calibration.for_paper_receiver

    @property
    def start(self) -> Constellation:
        """The equalizer's points; or where they began, if they were learned with the weights."""
        return self._start[0]  # in a list, so that it is no part of a `state_dict`

    @property
    def predictor(self) -> nn.Module | None:
        predictors = self.calibration.predictors
        return predictors[self.modulation] if predictors else None

    def beta(self, noise_var: Tensor, iteration: int) -> float | Tensor:
        logits = self.calibration.beta_logit
        start = tuning.PAPER_BETA if self.for_paper_receiver else self.analytic_beta
        if given := self.calibration.beta:
            start = given[min(iteration, len(given) - 1)]
        if logits is None or not start:
            return start
        logit = logits[self.modulation, min(iteration, logits.shape[1] - 1)]
        logit = self.calibration.per_block(logit.expand(1, len(noise_var)))[0]
        beta = as_share(2 * logit.to(noise_var.dtype), start)
        note(self.record, iteration, beta=beta)
        return beta

    def priors(
        self, llr: Tensor, noise_var: Tensor, iteration: int, last: PreviousPass | None
    ) -> Priors:
        scales = self.calibration.scales
        if scales is None or scales.priors is None or not iteration or last is None:
            return super().priors(llr, noise_var, iteration, last)
        flat = llr.flatten(1)
        power = mean_square(flat, PRIOR_LIMIT)
        inputs = [noise_var, power / 100, last.equalized_var, last.prior_var]
        case = self.modulation, iteration - 1
        scale, echo = scales.priors(inputs, case)
        scale, echo = as_factor(scale), as_echo(echo) * _UNSURE / power.clamp(min=_UNSURE)
        note(self.record, iteration, decoder_scale=scale, echo=echo)
        # The equalizer forgets all between turbo iterations, so an echo of its last output helps
        # it to cancel. The demapper does not get the echo, so its output stays extrinsic.
        weighed = ops.scale_priors(flat, last.llr, scale, echo, PRIOR_LIMIT)
        return Priors(*(values.view_as(llr) for values in weighed))

    def variance_factors(
        self, statistics: BlockStatistics, feedback_var: Tensor
    ) -> VarianceFactors:
        if (scales := self.calibration.scales) is None:
            return super().variance_factors(statistics, feedback_var)
        inputs = [statistics.noise_var, statistics.prior_var, statistics.future_var, feedback_var]
        case = self._case(statistics)
        found = VarianceFactors(*as_factor(scales.trust(inputs, case)))
        note(self.record, *case[1:], future_var=found.future, decision_var=found.decision)
        return found

    def blend(self, statistics: BlockStatistics, run: Equalized) -> Blend:
        analytic = super().blend(statistics, run)
        calibration = self.calibration
        if (scales := calibration.scales) is None:
            return analytic
        ve, vc = run.equalized_var, run.feedback_var
        inputs = [statistics.noise_var, statistics.prior_var, statistics.future_var, ve, vc]
        inputs += ops.error_ratio(
            run.symbols, run.feedback, run.posterior_var, ve, vc, run.observations
        )
        outputs = scales.blend(inputs, case := self._case(statistics))
        demap_var, llr_scale = as_factor(outputs[:2])
        blend = analytic._replace(demap_var=demap_var, llr_scale=analytic.llr_scale * llr_scale)
        if calibration.self_iterations:
            damping, memory = map(as_share, outputs[3:], (tuning.DAMPING, tuning.MEMORY))
            blend = blend._replace(next_var=as_factor(outputs[2]), damping=damping, memory=memory)
        note(self.record, *case[1:], **blend._asdict())
        return blend

    def _case(self, statistics: BlockStatistics) -> tuple[int, int, int]:
        return self.modulation, statistics.iteration, statistics.self_iteration


def from_pairs(points: list[list[float]]) -> Constellation:
    """Return the points that a file lists."""
    return Constellation([complex(*point) for point in points])
