"""The paper's equalizer: decision feedback with static filters and online prediction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.calibration.calibration import Calibration
from torchdfe.calibration.tuning import Equalized, Tuning, default_beta
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import FilterDesign, StaticFilters, Window
from torchdfe.equalizers.filters.safeguards import for_real_points, unsafe_feedback, window_widening
from torchdfe.equalizers.mmse_equalizer import STRETCH, MMSEEqualizer
from torchdfe.equalizers.schedule import Schedule
from torchdfe.equalizers.self_iterations import SelfIterations
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_PREDICTION_STEPS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.prediction import first_guess, iterate
from torchdfe.ops.eager import once, scale
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor

_BUILT_IN = (SymbolPredictor, NeuralPredictor)


class IVDFE(MMSEEqualizer):
    """The iteration-variant decision feedback equalizer of Şahin et al.

    Its filters depend on the variance vc of the feedback, which depends on the filters. A few
    fixed-point steps predict vc before the block is equalized.

    Args:
        constellation: The points.
        feedback: `"ep"` (expectation propagation) or `"app"` (posterior means).
        beta: Floors the prediction at β·va: a number, or one for each turbo iteration, the last
            of which repeats. A tensor or `nn.Parameter` gets gradients. By default it is the
            calibration's; without one, 0.2 with priors (less for dense points) and 0 without;
            and vc is then 0 wherever the SNR makes wrong decisions rare.
        predictor: A module with the interface of `SymbolPredictor`. By default it is the
            calibration's, or that table.
        prediction_steps: The number of fixed-point steps.
        self_iterations: Further runs, in alternating directions, that cancel future symbols
            with the last run's EP feedback. By default the calibration's number, or 0.
        calibration: Learned settings, for EP feedback.
        window_before: N_p, by default L+1, and more for dense points unless `beta` is given.
        window_after: N_d, by default 2L, and likewise.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols for which one set of filters serves.
    """

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        feedback: str = "ep",
        beta: float | Sequence[float] | Tensor | None = None,
        predictor: nn.Module | None = None,
        prediction_steps: int = 3,
        self_iterations: int | None = None,
        calibration: Calibration | None = None,
        window_before: int | None = None,
        window_after: int | None = None,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
        stretch: int = STRETCH,
    ) -> None:
        super().__init__(
            constellation, demapper=demapper, widely_linear=widely_linear, stretch=stretch
        )
        constellation = self.constellation
        self.feedback = choose("feedback", feedback, ["ep", "app"])
        self.beta = None if beta is None else Schedule("beta", beta)
        self.prediction_steps = check_count(
            "prediction_steps", prediction_steps, 0, MAX_PREDICTION_STEPS
        )
        self.self_iterations = check_count(
            "self_iterations", self_iterations or 0, 0, MAX_SELF_ITERATIONS
        )
        self.tuning = Tuning(default_beta(constellation))
        if self.feedback != "ep" and (self.self_iterations or calibration is not None):
            raise InputError("self_iterations and calibration need feedback='ep'")
        if calibration is not None:
            if not isinstance(calibration, Calibration):
                raise InputError("calibration must be a Calibration: see Calibration.load")
            self.tuning = learned = calibration.bind(constellation, self_iterations)
            self.self_iterations = calibration.self_iterations
            predictor = learned.predictor if predictor is None else predictor
        adapts = beta is None or calibration is not None
        widening = window_widening(float(constellation.spacing())) if adapts else 1
        self.window = Window(window_before, window_after, widening)
        self.predictor = SymbolPredictor(constellation) if predictor is None else predictor

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        """The six steps of the paper. Each self-iteration repeats the middle four."""
        tuning, points = self.tuning, self.constellation.points_like(blocks.samples)
        noise_var = once(blocks, "σ²/‖h‖²", lambda: blocks.noise_var / blocks.energy)
        priors = tuning.priors(given.prior_llr, noise_var, given.iteration, given.last)
        beta = self._beta(given, noise_var)
        # 1. Soft-map the priors.
        means, va = self.soft_map(priors.equalizer)
        first = BlockStatistics(va, priors.equalizer, noise_var, va, given.iteration, 0)
        runs = SelfIterations(tuning, first)
        for view, statistics, future in runs.inputs(self.self_iterations, blocks, means):
            design = self.design(view, statistics.future_var)
            rows = design.statistics(statistics)
            # 2. Predict the variance of the feedback.
            predicted = design.judge(self.predict, rows)
            # 3. Floor it.
            predicted, vc = self._floor(blocks, design, rows, predicted, beta)
            # 4. Design the filters.
            trust = tuning.trust(rows, vc)
            filters = design.filters(vc, scale(rows.future_var, trust.future))
            # 5. Equalize, one symbol after the other.
            gain, ve = self._gain(design, filters, predicted, vc), filters.equalized_var
            decision = scale(ve, trust.decision), gain, statistics.prior_llr, points, False
            runs.add(_outcome(design, ve, vc, *design.feed_back(filters, future, *decision)))
        # 6. Demap.
        last, blend = runs.last, runs.blend
        llr = self.demap(last.symbols, scale(last.symbol_var, blend.demap_var), priors.demapper)
        return Detection(scale(llr, blend.llr_scale), *last[:4], va)

    def _floor(
        self,
        blocks: Blocks,
        design: FilterDesign,
        rows: BlockStatistics,
        predicted: Tensor,
        beta: float | Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return vc as predicted and as floored. By default both are 0 where decisions are safe."""
        beta = design.rows(beta)
        if self.beta is not None:
            return predicted, torch.maximum(predicted, beta * rows.future_var)
        unsafe = unsafe_feedback(blocks, design, rows, self.constellation.spacing())
        betas = (beta, 0.0) if isinstance(beta, Tensor) else (None, beta)
        return ops.floor(predicted, rows.future_var, unsafe, *betas)

    def _gain(
        self, design: FilterDesign, filters: StaticFilters, predicted: Tensor, floored: Tensor
    ) -> Tensor:
        """Return vc/ve, within the loop's stability bound, for EP feedback; else 0."""
        if self.feedback != "ep":
            return torch.zeros_like(predicted)
        _, cancel, variance, own = filters
        return ops.ep_gain(predicted, floored, variance, cancel, own, design.parts)

    def predict(self, design: FilterDesign, statistics: BlockStatistics) -> Tensor:
        """Return vc [B] after the fixed-point steps."""
        predictor, steps, ep = self.predictor, self.prediction_steps, self.feedback == "ep"
        # One kernel runs all steps of a built-in predictor. It has no backward pass.
        if type(predictor) in _BUILT_IN and not torch.is_grad_enabled():
            known = statistics.prior_var, statistics.noise_var, statistics.future_var
            operands = predictor.operands(statistics)  # type: ignore[operator]
            operands += [*design.shape, steps, ep]
            return ops.prediction(design.taps, design.noise_var, *known, *operands)

        def posterior_var(equalized_var: Tensor) -> Tensor:
            found = predictor(equalized_var, statistics)
            is_foreign = ep and design.axis is not None and type(predictor) not in _BUILT_IN
            return for_real_points(found, equalized_var) if is_foreign else found

        return iterate(
            lambda vc: design.filters(vc, statistics.future_var).equalized_var,
            posterior_var,
            first_guess(statistics.prior_var, statistics.noise_var),
            statistics.prior_var,
            steps,
            ep,
            design.axis is not None,
        )

    def view(self) -> tuple[Window, complex | None]:
        if self.tuning.for_paper_receiver:
            return self.window.as_in_paper, None
        return super().view()

    def _beta(self, given: PassInput, noise_var: Tensor) -> float | Tensor:
        if self.beta is not None:
            return self.beta(given.iteration, noise_var.dtype)
        # With no priors va is 1, and a floor would cause errors at any SNR.
        return self.tuning.beta(noise_var, given.iteration) if given.coded else 0.0


def _outcome(
    design: FilterDesign, ve: Tensor, vc: Tensor, symbols: Tensor, fed_back: Tensor, gamma: Tensor
) -> Equalized:
    of_blocks = design.of_blocks(ve), fed_back, design.of_blocks(vc)
    return Equalized(symbols, *of_blocks, gamma, design.of_symbols(ve), design.parts)
