"""Further sweeps of the IV DFE over a block, which the paper's conclusion proposes."""

from collections.abc import Callable

from torch import Tensor

from torchdfe.calibration.tuning import Blend, Equalized, Tuning
from torchdfe.equalizers.blocks import Blocks
from torchdfe.ops.eager import mix
from torchdfe.prediction.predictor import BlockStatistics

Sweeper = Callable[[Blocks, BlockStatistics, Tensor], Equalized]


def self_iterate(
    sweeper: Sweeper,
    tuning: Tuning,
    count: int,
    blocks: Blocks,
    statistics: BlockStatistics,
    future: Tensor,
) -> tuple[Equalized, Blend]:
    """Sweep once, then `count` times more with the feedback in place of the `future` symbols.

    Return the last sweep, with the symbols of all sweeps blended in, and what to make of it.
    """
    sweep = sweeper(blocks, statistics, future)
    blend = tuning.blend(statistics, sweep)
    for step in range(1, count + 1):
        future, earlier = mix(sweep.feedback, future, blend.damping), sweep.symbols
        future_var = blend.next_var * sweep.feedback_var.lerp(statistics.future_var, blend.damping)
        statistics = statistics._replace(future_var=future_var, self_iteration=step)
        # Errors propagate in the direction of a sweep, so the reverse one makes different ones.
        if step % 2:
            sweep = _backwards(sweeper, blocks, statistics, future)
        else:
            sweep = sweeper(blocks, statistics, future)
        blend = tuning.blend(statistics, sweep)
        sweep = sweep._replace(symbols=mix(sweep.symbols, earlier, blend.memory))
    return sweep, blend


def _backwards(
    sweeper: Sweeper, blocks: Blocks, statistics: BlockStatistics, future: Tensor
) -> Equalized:
    turned = statistics._replace(prior_llr=statistics.prior_llr.flip(1))
    sweep = sweeper(blocks.backwards(), turned, future.flip(1))
    return sweep._replace(
        symbols=sweep.symbols.flip(1),
        feedback=sweep.feedback.flip(1),
        posterior_var=sweep.posterior_var.flip(1),
        symbol_var=sweep.symbol_var.flip(1),
    )
