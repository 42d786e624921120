"""The paper's equalizer: decision feedback with static filters and online prediction."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.calibration.calibration import Calibration
from torchdfe.calibration.tuning import Sweep, Tuning, default_beta
from torchdfe.checks import as_tensor
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Turn
from torchdfe.equalizers.mmse_equalizer import STRETCH, MMSEEqualizer
from torchdfe.equalizers.safeguards import doubt, for_real_points, window_widening
from torchdfe.equalizers.schedule import Schedule
from torchdfe.equalizers.self_iterations import self_iterate
from torchdfe.equalizers.static_filters import Model, Window
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_PREDICTION_STEPS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.link.demapper import Demapper
from torchdfe.ops import eager
from torchdfe.ops.definitions.prediction import first_guess, iterate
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
        self_iterations: Further sweeps, in alternating directions, that cancel future symbols
            with the last sweep's EP feedback. By default the calibration's number, or 0.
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
            constellation, demapper, widely_linear, Window(window_before, window_after), stretch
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
        if beta is None or calibration is not None:
            widening = window_widening(float(constellation._spacing()))
            self.window = Window(window_before, window_after, widening)
        self.predictor = SymbolPredictor(constellation) if predictor is None else predictor

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        noise_var = blocks.noise_var / blocks.energy
        priors = self.tuning.priors(turn.prior_llr, noise_var, turn.iteration, turn.heard)
        # 1. Soft-map the priors.
        means, prior_var = self.soft_map(priors.equalizer)
        known = BlockStatistics(
            prior_var, priors.equalizer, noise_var, prior_var, turn.iteration, 0
        )
        # 2 to 5: once, and once more for each self-iteration.
        spacing = as_tensor("spacing", self.constellation._spacing(), noise_var)
        sweeper = partial(self.sweep, beta=self._beta(turn, noise_var), spacing=spacing)
        sweep, blend = self_iterate(
            sweeper, self.tuning, self.self_iterations, blocks, known, means
        )
        # 6. Demap.
        symbols, variance = sweep.symbols, sweep.equalized_var
        llr = self.demap(
            symbols, eager.scale(sweep.symbol_var, blend.demap_var, fresh=False), priors.demapper
        )
        llr = eager.scale(llr, blend.llr_scale, fresh=type(self.demapper) is Demapper)
        return Detection(llr, symbols, variance, sweep.feedback, sweep.feedback_var, prior_var)

    def sweep(
        self,
        blocks: Blocks,
        known: BlockStatistics,
        future: Tensor,
        beta: float | Tensor,
        spacing: Tensor,
    ) -> Sweep:
        """Equalize the blocks once, given the means `future` [B, K] of the symbols ahead."""
        model, prior_llr = self.model(blocks, known.future_var), known.prior_llr
        known, points = model.statistics(known), self.constellation.points_like(future)
        # 2. Predict the variance of the feedback.
        predicted = model.judge(self.predict, known)
        # 3. Floor it.
        feedback_var = torch.maximum(predicted, model.rows(beta) * known.future_var)
        if self.beta is None:
            unsafe = model.judge(lambda rows, _: doubt(rows, spacing), known)
            predicted, feedback_var = unsafe * predicted, unsafe * feedback_var
        # 4. Design the filters.
        trust = self.tuning.trust(known, feedback_var)
        filters = model.design(feedback_var, trust.future * known.future_var)
        # 5. Equalize, one symbol after the other.
        _, cancel, variance, own = filters
        if self.feedback == "ep":
            gain = ops.ep_gain(predicted, feedback_var, variance, cancel, own, model.parts)
        else:
            gain = torch.zeros_like(predicted)
        symbols, fed_back, posterior_var = model.feed_back(
            filters, future, trust.decision * variance, gain, prior_llr, points, False
        )
        ve, vc = model.of_blocks(variance), model.of_blocks(feedback_var)
        return Sweep(
            symbols, ve, fed_back, vc, posterior_var, model.of_symbols(variance), model.parts
        )

    def predict(self, model: Model, known: BlockStatistics) -> Tensor:
        """Return vc [B] after the fixed-point steps."""
        predictor, steps, ep = self.predictor, self.prediction_steps, self.feedback == "ep"
        # One kernel runs all steps of a built-in predictor. It has no backward pass.
        if type(predictor) in _BUILT_IN and not torch.is_grad_enabled():
            operands = predictor.operands(known)  # type: ignore[operator]
            operands += [*model.shape, steps, ep]
            return ops.prediction(model.taps, model.noise_var, *operands)

        def posterior_var(equalized_var: Tensor) -> Tensor:
            found = predictor(equalized_var, known)
            is_foreign = ep and model.axis is not None and type(predictor) not in _BUILT_IN
            return for_real_points(found, equalized_var) if is_foreign else found

        return iterate(
            lambda vc: model.design(vc, known.future_var).equalized_var,
            posterior_var,
            first_guess(known.prior_var, known.noise_var),
            known.prior_var,
            steps,
            ep,
            model.axis is not None,
        )

    def view(self) -> tuple[Window, complex | None]:
        if self.tuning.for_paper_receiver:
            return dataclasses.replace(self.window, widening=1), None
        return super().view()

    def _beta(self, turn: Turn, noise_var: Tensor) -> float | Tensor:
        if self.beta:
            return self.beta(turn.iteration, noise_var.dtype)
        # With no priors va is 1, and a floor would cause errors at any SNR.
        return self.tuning.beta(noise_var, turn.iteration) if turn.coded else 0.0
