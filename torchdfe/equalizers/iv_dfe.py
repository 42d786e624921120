"""The paper's equalizer: decision feedback with static filters and online prediction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.calibration.calibration import Calibration
from torchdfe.calibration.tuning import Heard, Sweep, Tuning
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, Equalizer, Turn
from torchdfe.equalizers.schedule import Schedule
from torchdfe.equalizers.static_filters import StaticFilters, Window, design_filters
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_PREDICTION_STEPS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.prediction import iterate
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor

_MAX_FLOORED_GAIN = 4.0
_BUILT_IN = (SymbolPredictor, NeuralPredictor)


class IVDFE(Equalizer):
    """The iteration-variant decision feedback equalizer of Şahin et al.

    Its filters depend on the variance vc of the feedback, which depends on the filters. A few
    fixed-point steps predict vc before the block is equalized.

    Args:
        constellation: The points.
        feedback: `"ep"` (expectation propagation) or `"app"` (posterior means).
        beta: Floors the prediction at β·va: a number, or one for each turbo iteration, the last
            of which repeats. A tensor or `nn.Parameter` gets gradients. By default it is the
            calibration's; without one, 0.2 with priors and 0 without.
        predictor: A module with the interface of `SymbolPredictor`. By default it is the
            calibration's, or that table.
        prediction_steps: The number of fixed-point steps.
        self_iterations: Further sweeps, in alternating directions, that cancel future symbols
            with the last sweep's EP feedback. By default the calibration's number, or 0.
        calibration: Learned settings, for EP feedback.
        window_before: N_p, by default L+1.
        window_after: N_d, by default 2L.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        feedback: str = "ep",
        beta: float | Sequence[float] | Tensor | None = None,
        predictor: nn.Module | None = None,
        prediction_steps: int = 3,
        self_iterations: int | None = None,
        calibration: Calibration | None = None,
        window_before: int | None = None,
        window_after: int | None = None,
    ) -> None:
        super().__init__(constellation)
        self.feedback = choose("feedback", feedback, ["ep", "app"])
        self.beta = None if beta is None else Schedule("beta", beta)
        self.prediction_steps = check_count(
            "prediction_steps", prediction_steps, 0, MAX_PREDICTION_STEPS
        )
        self.self_iterations = check_count(
            "self_iterations", self_iterations or 0, 0, MAX_SELF_ITERATIONS
        )
        self.window = Window(window_before, window_after)
        self.tuning = Tuning()
        if self.feedback != "ep" and (self.self_iterations or calibration is not None):
            raise InputError("self_iterations and calibration need feedback='ep'")
        if calibration is not None:
            if not isinstance(calibration, Calibration):
                raise InputError("calibration must be a Calibration: see Calibration.load")
            self.tuning = learned = calibration.bind(constellation, self_iterations)
            self.self_iterations = calibration.self_iterations
            predictor = learned.predictor if predictor is None else predictor
        self.predictor = SymbolPredictor(constellation) if predictor is None else predictor

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        noise_var = blocks.noise_var / blocks.energy
        priors = self.tuning.priors(turn.prior_llr, noise_var, turn.iteration, _heard(turn))
        future, prior_var = self.soft_map(priors.equalizer)
        symbols, future_var = future, prior_var
        beta = self.tuning.beta(noise_var, turn.iteration) if turn.coded else 0.0
        beta = self.beta(turn.iteration, noise_var.dtype) if self.beta else beta

        for step in range(self.self_iterations + 1):
            statistics = BlockStatistics(
                prior_var, priors.equalizer, noise_var, future_var, turn.iteration, step
            )
            sweep = self._sweep(blocks, statistics, future, beta)
            blend = self.tuning.blend(statistics, sweep)
            symbols = sweep.symbols if step == 0 else _mix(sweep.symbols, symbols, blend.memory)
            if step < self.self_iterations:
                future = _mix(sweep.feedback, future, blend.damping)
                future_var = blend.next_var * sweep.feedback_var.lerp(future_var, blend.damping)

        variance = sweep.equalized_var
        llr = self.demap(symbols, (blend.demap_var * variance)[:, None], priors.demapper)
        if isinstance(blend.llr_scale, Tensor) or blend.llr_scale != 1:
            scale = _column(blend.llr_scale)
            llr = llr * scale if torch.is_grad_enabled() else llr.mul_(scale)
        return Detection(llr, symbols, variance, sweep.feedback, sweep.feedback_var, prior_var)

    def predict(self, blocks: Blocks, statistics: BlockStatistics) -> Tensor:
        """Return vc [B] after the fixed-point steps, before the floor."""
        predictor, steps, ep = self.predictor, self.prediction_steps, self.feedback == "ep"
        # One kernel runs all steps of a built-in predictor. It has no backward pass.
        if type(predictor) in _BUILT_IN and not torch.is_grad_enabled():
            operands = predictor.operands(statistics)  # type: ignore[operator]
            operands += [*self.window.sides(blocks.taps.shape[1]), steps, ep]
            return ops.prediction(blocks.taps, blocks.noise_var, *operands)
        return iterate(
            lambda vc: design_filters(blocks, self.window, vc, statistics.future_var).equalized_var,
            lambda ve: predictor(ve, statistics),
            statistics.prior_var,
            statistics.noise_var,
            steps,
            ep,
        )

    def _sweep(
        self,
        blocks: Blocks,
        statistics: BlockStatistics,
        future: Tensor,
        beta: float | Tensor,
    ) -> Sweep:
        """Predict, design the filters and run the feedback loop: backwards in odd sweeps."""

        # Errors propagate in the direction of a sweep, so the reverse one makes different ones.
        def turned(tensor: Tensor) -> Tensor:
            return tensor.flip(1) if statistics.self_iteration % 2 else tensor

        blocks = blocks._replace(samples=turned(blocks.samples), taps=turned(blocks.taps))
        predicted = self.predict(blocks, statistics)
        feedback_var = torch.maximum(predicted, beta * statistics.future_var)
        trust = self.tuning.trust(statistics, feedback_var)
        future_var = trust.future * statistics.future_var
        filters = design_filters(blocks, self.window, feedback_var, future_var)
        variance = filters.equalized_var
        gain = _ep_gain(predicted, feedback_var, filters) if self.feedback == "ep" else 0 * variance
        symbols, fed_back, posterior_var = ops.feedback(
            filters.cancel_future(blocks.samples, turned(future)),
            filters.causal,
            trust.decision * variance,
            gain,
            turned(statistics.prior_llr),
            self.constellation.points_like(future),
            False,
        )
        return Sweep(
            turned(symbols), variance, turned(fed_back), feedback_var, turned(posterior_var)
        )


def _heard(turn: Turn) -> Heard | None:
    last = turn.previous
    if last is None or last.equalized_var is None or last.prior_var is None:
        return None
    return Heard(last.llr, last.equalized_var, last.prior_var)


def _ep_gain(predicted: Tensor, floored: Tensor, filters: StaticFilters) -> Tensor:
    """Return vc/ve, but let the floor β raise it only as far as the loop stays stable.

    While decisions are right, an error in xe comes back times the gain and the causal taps. At
    high SNR the floor can put vc far above ve, and that echo would grow from symbol to symbol.
    """
    # The sum of the magnitudes bounds the echo, but is so strict that it would alter sound loops.
    sizes = filters.causal.abs()
    echo = torch.maximum(torch.linalg.vector_norm(sizes, dim=1), sizes.sum(1) / 2)
    stable = echo.clamp(min=1 / _MAX_FLOORED_GAIN).reciprocal()
    variance = filters.equalized_var
    return torch.maximum(predicted / variance, torch.minimum(floored / variance, stable))


def _column(value: float | Tensor) -> float | Tensor:
    return value[:, None] if isinstance(value, Tensor) else value


def _mix(new: Tensor, old: Tensor, kept: float | Tensor) -> Tensor:
    """(1 - kept)·new + kept·old, for symbols [B, K]; as reals, which is several times faster."""
    pairs = (torch.view_as_real(symbols).flatten(1) for symbols in (new, old))
    mixed = torch.lerp(*pairs, _column(kept))  # type: ignore[call-overload]
    return torch.view_as_complex(mixed.view(*new.shape, 2))
