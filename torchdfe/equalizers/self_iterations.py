"""Further runs of the IV DFE over a block, which the paper's conclusion proposes."""

from collections.abc import Iterator

from torch import Tensor

from torchdfe import ops
from torchdfe.calibration.tuning import Blend, Equalized, Tuning
from torchdfe.equalizers.blocks import Blocks
from torchdfe.ops.eager import for_each, once
from torchdfe.prediction.predictor import BlockStatistics


class SelfIterations:
    """Each run after the first cancels the future symbols with the last run's feedback.

    Errors propagate in the direction of a run, so every other one goes backwards and makes
    different ones.
    """

    blend: Blend  #: what to make of the last run
    _run: Equalized  #: the last, in its own direction, with the symbols of all runs blended in

    def __init__(self, tuning: Tuning, statistics: BlockStatistics) -> None:
        self.tuning, self.statistics = tuning, statistics

    def inputs(
        self, count: int, blocks: Blocks, future: Tensor
    ) -> Iterator[tuple[Blocks, BlockStatistics, Tensor]]:
        """Yield what each of 1 + `count` runs works on. `add` its outcome before the next."""
        yield blocks, self.statistics, future
        if not count:
            return
        va, prior_llr, noise_var, future_var, iteration, _ = self.statistics
        backwards = once(blocks, "backwards", blocks.backwards)
        views = (blocks, prior_llr), (backwards, prior_llr.flip(1))
        for step in range(1, count + 1):
            run, (view, prior_llr) = self._run, views[step % 2]
            damping, factor = for_each(self.blend.damping, va), for_each(self.blend.next_var, va)
            future, future_var = ops.turn_round(
                run.feedback, future, damping, run.feedback_var, future_var, factor
            )
            self.statistics = BlockStatistics(va, prior_llr, noise_var, future_var, iteration, step)
            yield view, self.statistics, future

    def add(self, run: Equalized) -> None:
        self.blend = self.tuning.blend(self.statistics, run)
        if self.statistics.self_iteration:
            memory = for_each(self.blend.memory, run.equalized_var)
            run = Equalized(ops.mix_back(run.symbols, self._run.symbols, memory), *run[1:])
        self._run = run

    @property
    def last(self) -> Equalized:
        """The last run's outcome, in the order of the block."""
        if self.statistics.self_iteration % 2 == 0:
            return self._run
        by_symbol = "symbols", "feedback", "posterior_var", "symbol_var"
        return self._run._replace(**{name: getattr(self._run, name).flip(1) for name in by_symbol})
