"""The paper's equalizer: decision feedback with static filters and online prediction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.errors import check_count, choose
from torchdfe.limits import MAX_PREDICTION_STEPS
from torchdfe.link.constellation import Constellation
from torchdfe.receiver.blocks import Blocks
from torchdfe.receiver.equalizer import Detection, Equalizer, Turn
from torchdfe.receiver.predictor import BlockStatistics, SymbolPredictor, ep_variance
from torchdfe.receiver.schedule import Schedule
from torchdfe.receiver.static_filters import Window, design_filters

PAPER_BETA = 0.2


class IVDFE(Equalizer):
    """The iteration-variant decision feedback equalizer of Şahin et al.

    Its filters depend on the variance vc of the feedback, which depends on the filters. A few
    fixed-point steps predict vc before the block is equalized.

    Args:
        constellation: The points.
        feedback: `"ep"` (expectation propagation) or `"app"` (posterior means).
        beta: Floors the prediction at β·va: a number, or one for each turbo iteration, the last
            of which repeats. A tensor or `nn.Parameter` gets gradients. By default it is 0.2
            with priors and 0 without.
        predictor: A module with the interface of `SymbolPredictor`, which is the default.
        prediction_steps: The number of fixed-point steps.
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
        window_before: int | None = None,
        window_after: int | None = None,
    ) -> None:
        super().__init__(constellation)
        self.feedback = choose("feedback", feedback, ["ep", "app"])
        self.beta = None if beta is None else Schedule("beta", beta)
        self.predictor = SymbolPredictor(constellation) if predictor is None else predictor
        self.prediction_steps = check_count(
            "prediction_steps", prediction_steps, 0, MAX_PREDICTION_STEPS
        )
        self.window = Window(window_before, window_after)

    def detect(self, blocks: Blocks, turn: Turn) -> Detection:
        points = self.constellation.points_like(blocks.samples)
        means, variances = ops.soft_map(turn.prior_llr, points)
        prior_var = variances.mean(1)
        statistics = BlockStatistics(
            prior_var, turn.prior_llr, blocks.noise_var / blocks.energy, turn.iteration
        )
        feedback_var = torch.maximum(self.predict(blocks, statistics), self._floor(turn, prior_var))

        filters = design_filters(blocks, self.window, feedback_var, prior_var)
        variance = filters.equalized_var
        gain = feedback_var / variance if self.feedback == "ep" else torch.zeros_like(variance)
        filtered = filters.cancel_future(blocks.samples, means)
        symbols, fed_back, _ = ops.feedback(
            filtered, filters.causal, variance, gain, turn.prior_llr, points, False
        )
        llr = self.demap(symbols, variance[:, None], turn.prior_llr)
        return Detection(llr, symbols, variance, fed_back, feedback_var, prior_var)

    def predict(self, blocks: Blocks, statistics: BlockStatistics) -> Tensor:
        """Return vc [B] after the fixed-point steps, before the floor."""
        prior_var = statistics.prior_var
        feedback_var = torch.where(prior_var > 0.5, statistics.noise_var.sqrt().clamp(max=1), 0)
        for _ in range(self.prediction_steps):
            variance = design_filters(blocks, self.window, feedback_var, prior_var).equalized_var
            feedback_var = self.predictor(variance, statistics)
            if self.feedback == "ep":
                feedback_var = ep_variance(feedback_var, variance)
        return feedback_var

    def _floor(self, turn: Turn, prior_var: Tensor) -> Tensor:
        if self.beta is None:
            return (PAPER_BETA if turn.coded else 0.0) * prior_var
        return self.beta(turn.iteration, prior_var.dtype) * prior_var
