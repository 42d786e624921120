"""What keeps the IV DFE sound far from the paper's link: dense points, and high SNR."""

from torch import Tensor

from torchdfe import ops
from torchdfe.checks import as_tensor
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.ops.definitions.prediction import ep_variance, posterior_variance
from torchdfe.ops.eager import once
from torchdfe.prediction.predictor import BlockStatistics


def window_widening(spacing: float) -> int:
    """Return the factor on the paper's window for points whose least squared distance is given.

    A short window leaves interference that sparse points do not notice, and dense ones do.
    """
    return 1 if spacing > 0.3 else 2 if spacing > 0.05 else 3


def unsafe_feedback(
    blocks: Blocks, design: FilterDesign, rows: BlockStatistics, spacing: float | Tensor
) -> Tensor:
    """Return 0 for the rows whose filters should take the feedback to be perfect, and else 1."""

    def verdict(some: FilterDesign, _: BlockStatistics) -> Tensor:
        taps, noise_var = some.taps.detach(), some.noise_var.detach()
        least = once(blocks, ("spacing", spacing), lambda: as_tensor("spacing", spacing, noise_var))
        return ops.unsafe_feedback(taps, noise_var, least, *some.shape)

    # A stretch is fed by the one before, so it can trust its past only if all of them can.
    return once(design, ("unsafe", spacing), lambda: design.worst(design.judge(verdict, rows)))


def for_real_points(posterior_var: Tensor, equalized_var: Tensor) -> Tensor:
    """A user's predictor may return any γ below ve, but real points have one below ve/2.

    A larger one is replaced by the γ that gives the EP variance which it stood for.
    """
    along = equalized_var / 2
    meant = posterior_variance(ep_variance(posterior_var, equalized_var), along)
    return posterior_var.where(posterior_var < along, meant)
