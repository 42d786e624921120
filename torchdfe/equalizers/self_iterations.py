"""Further runs of the IV DFE over a block, which the paper's conclusion proposes."""

from collections.abc import Iterator

from torch import Tensor

from torchdfe.calibration.tuning import Blend, Equalized, Tuning
from torchdfe.equalizers.blocks import Blocks
from torchdfe.ops.eager import mix
from torchdfe.prediction.predictor import BlockStatistics


class SelfIterations:
    """Each run after the first cancels the future symbols with the last run's feedback.

    Errors propagate in the direction of a run, so every other one goes backwards and makes
    different ones.
    """

    last: Equalized  #: with the symbols of all runs blended in
    blend: Blend  #: what to make of it

    def __init__(self, tuning: Tuning, statistics: BlockStatistics) -> None:
        self.tuning, self.statistics = tuning, statistics

    def inputs(
        self, count: int, blocks: Blocks, future: Tensor
    ) -> Iterator[tuple[Blocks, BlockStatistics, Tensor]]:
        """Yield what each of 1 + `count` runs works on. `add` its outcome before the next."""
        yield blocks, self.statistics, future
        for step in range(1, count + 1):
            last, blend, old = self.last, self.blend, self.statistics
            future = mix(last.feedback, future, blend.damping)
            future_var = blend.next_var * last.feedback_var.lerp(old.future_var, blend.damping)
            self.statistics = new = old._replace(future_var=future_var, self_iteration=step)
            if step % 2:
                turned = new._replace(prior_llr=new.prior_llr.flip(1))
                yield blocks.backwards(), turned, future.flip(1)
            else:
                yield blocks, new, future

    def add(self, run: Equalized) -> None:
        if (step := self.statistics.self_iteration) % 2:
            by_symbol = "symbols", "feedback", "posterior_var", "symbol_var"
            run = run._replace(**{name: getattr(run, name).flip(1) for name in by_symbol})
        self.blend = self.tuning.blend(self.statistics, run)
        if step:
            run = run._replace(symbols=mix(run.symbols, self.last.symbols, self.blend.memory))
        self.last = run
