"""The paper's equalizer: decision feedback with static filters and online prediction."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import scale
from torchdfe.calibration.calibration import Calibration, as_calibration
from torchdfe.calibration.tuning import Tuning, default_beta
from torchdfe.checks import is_free_to_read
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, PassInput
from torchdfe.equalizers.filters.design import Decision, FilterDesign
from torchdfe.equalizers.filters.window import Window, window_widening
from torchdfe.equalizers.mmse_equalizer import MMSEEqualizer
from torchdfe.equalizers.schedule import Schedule
from torchdfe.equalizers.self_iterations import reversed_run, turn_round, with_memory
from torchdfe.errors import InputError, check_count, choose
from torchdfe.limits import MAX_PREDICTION_STEPS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor

# Perfect feedback risks a burst, but leaves the least interference. A block takes that risk at a
# third of the safe margin if it has no code, or is stuck: a late pass follows one whose va was
# above this share of d². Set by trial, like the next.
_LENIENCY, _LATE, _STUCK, _STUCK_PRIORS = 3.0, 3, 0.1, 0.3
# At high SNR, a few wrong priors can confirm each other for good. So a late pass loosens a block
# that has settled: it clips its priors. The best pass keeps what it had.
_LOOSE_LENIENCY, _SETTLED, _LOOSE_PRIORS = 4.5, 0.02, 2.5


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
            with the last run's EP feedback. By default the calibration's number, or 0; but 1 for
            256-QAM on taps that change.
        calibration: Learned settings, made for this feedback.
        window_before: N_p, by default L+1, and more for dense points unless `beta` is given.
        window_after: N_d, by default 2L, and likewise.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.
        stretch: Where the taps change, the symbols for which one set of filters serves: by default
            32, and 8 for points denser than 16-QAM's.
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
        stretch: int | None = None,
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
        if self.feedback != "ep" and self.self_iterations:
            raise InputError("self_iterations need feedback='ep'")
        if calibration is not None:
            name = f"iv-dfe-{self.feedback}"
            learned = as_calibration(calibration).bind(name, constellation, self_iterations)
            self.tuning, self.self_iterations = learned, calibration.self_iterations
            predictor = learned.predictor if predictor is None else predictor
            constellation = learned.start  # what follows stays as it was while the points moved
        adapts = beta is None or calibration is not None
        widening = window_widening(float(constellation.spacing())) if adapts else 1
        self.window = Window(window_before, window_after, widening)
        # Filters assume constant taps across their window, which the densest points notice.
        self._mends_drift = widening > 2 and self_iterations is None and self.feedback == "ep"
        self.predictor = SymbolPredictor(constellation) if predictor is None else predictor

    def prepare(self, blocks: Blocks) -> list[FilterDesign]:
        """Return the design of each direction in which the runs go."""
        directions = [blocks, blocks.backwards()] if self._further_runs(blocks) else [blocks]
        return list(map(super().prepare, directions))

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        """The six steps of the paper. Each self-iteration repeats the middle four."""
        tuning, points = self.tuning, self.constellation.points_like(blocks.samples)
        noise_var, is_ep = blocks.noise_var / blocks.energy, self.feedback == "ep"
        priors = tuning.priors(given.prior_llr, noise_var, given.iteration, given.last)
        beta, further = self._beta(given, noise_var), self._further_runs(blocks)

        # 1. Soft-map the priors: the means of the future symbols, and their variance va.
        llr, stuck = self._weakened(priors.equalizer, given)
        future, va = self.soft_map(llr)
        future_var, earlier = va, None
        llrs = [llr, llr.flip(1)] if further else [llr]
        for step in range(further + 1):
            design, prior_llr = given.prepared[step % 2].given(future_var), llrs[step % 2]
            known = BlockStatistics(va, prior_llr, noise_var, future_var, given.iteration, step)

            # 2. Predict the variance vc of the feedback, by fixed-point steps.
            raw = design.predict(self.predictor, known, self.prediction_steps, is_ep)

            # 3. Floor it at β·va. By default it is 0 where wrong decisions are rare.
            predicted, vc = raw, torch.maximum(raw, beta * future_var)
            if self.beta is None:
                unsafe = design.unsafe(
                    self.constellation.spacing(), 1 if given.coded else _LENIENCY
                )
                unsafe = unsafe if stuck is None else unsafe.masked_fill(stuck, 0)
                predicted, vc = unsafe * predicted, unsafe * vc

            # 4. Design the filters f and g, whose output has the variance ve.
            factors = tuning.variance_factors(known, vc)
            filters = design.filters(vc, scale(future_var, factors.future))
            ve = filters.equalized_var

            # 5. Equalize symbol by symbol, and feed back μ + gain·(μ - xe).
            gain = design.ep_gain(filters, predicted) if is_ep else torch.zeros_like(ve)
            decision = Decision(scale(ve, factors.decision), gain, prior_llr, points)
            run = design.equalize(filters, future, decision)

            # A self-iteration keeps a share of the earlier runs, and the next goes the other way.
            blend = tuning.blend(known, run)
            run = run if earlier is None else with_memory(run, blend, earlier)
            if step < further:
                earlier = run.symbols
                future, future_var = turn_round(run, blend, future, future_var)
        run = reversed_run(run) if further % 2 else run

        # 6. Demap xe into extrinsic LLRs.
        llr = self.demap(run.symbols, scale(run.symbol_var, blend.demap_var), priors.demapper)
        llr = scale(llr, blend.llr_scale)
        found = llr, run.symbols, run.equalized_var, run.feedback, run.feedback_var, va
        return Detection(*found, raw_var=design.of_blocks(raw))

    def _further_runs(self, blocks: Blocks) -> int:
        changes = not blocks.is_plain and blocks.taps.shape[2] > 1
        return self.self_iterations or int(changes and self._mends_drift)

    def _weakened(self, llr: Tensor, given: PassInput) -> tuple[Tensor, Tensor | None]:
        """Return the priors that a pass cancels with, and which blocks [B] are stuck."""
        is_late, last = given.coded and given.iteration >= _LATE, given.last
        if self.beta is not None or not is_late or last is None:
            return llr, None
        spacing, design = self.constellation.spacing(), given.prepared[0].given(last.prior_var)
        is_loose = design.unsafe(spacing, _LOOSE_LENIENCY) == 0
        if is_free_to_read(is_loose) and not is_loose.any():
            return llr, None
        stuck = (last.prior_var > _STUCK * spacing) & (design.unsafe(spacing, _LENIENCY) == 0)
        settled = is_loose & ~stuck & (last.prior_var < _SETTLED)
        one = torch.ones_like(last.prior_var)
        limit = (one * math.inf).masked_fill(settled, _LOOSE_PRIORS)[:, None, None]
        return scale(llr.clamp(-limit, limit), one.masked_fill(stuck, _STUCK_PRIORS)), stuck

    def view(self) -> tuple[Window, complex | None]:
        if self.tuning.for_paper_receiver:
            return self.window.as_in_paper, None
        return super().view()

    def _beta(self, given: PassInput, noise_var: Tensor) -> float | Tensor:
        if self.beta is not None:
            return self.beta(given.iteration, noise_var.dtype)
        # With no priors va is 1, and a floor would cause errors at any SNR.
        return self.tuning.beta(noise_var, given.iteration) if given.coded else 0.0
