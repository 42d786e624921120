"""The self-iterated linear equalizer of Şahin, Cipriano, Poulliat and Boucheret (2018)."""

import torch
from torch import nn

from torchdfe import ops
from torchdfe.arithmetic import mix, scale
from torchdfe.calibration.calibration import Calibration, as_calibration
from torchdfe.calibration.fd_tuning import SELF_ITERATIONS, FDStatistics, FDTuning
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.circular import CircularBlocks
from torchdfe.equalizers.equalizer import BlockEqualizer, Detection, PassInput
from torchdfe.errors import InputError, check_count, check_number
from torchdfe.limits import MAX_LONG_TAPS, MAX_SELF_ITERATIONS
from torchdfe.link.constellation import Constellation
from torchdfe.ops.definitions.prediction import ep_variance

# At a spectral null, the error lies in a few frequencies and shifts all symbols alike. Its power in
# one block is then often several times ve, and the posteriors would lock onto the wrong points.
# So they take ve to be many times larger, by a margin that fades as the frequencies grow many.
# It stays below a share of v, or the self-iterations could not converge.
_MARGIN, _LINEAR_MARGIN, _FEW, _MOST = 100.0, 40.0, 2.5, 0.15
# Self-iterations that have locked onto wrong points are sure of them. So a decoder is given no LLR
# that lies further than this beyond the linear equalizer's.
_GAIN_LIMIT = 3.0


class FDEqualizer(BlockEqualizer):
    """Expectation propagation between a frequency-domain MMSE filter and the constellation.

    It has no loop over symbols, and its cost does not depend on the number of taps, of which it
    takes up to 4,096. They must be constant within a block; an estimator's are averaged over it.
    In a `TurboReceiver` it makes use of the frame's cyclic prefix; other blocks are circular once
    zeros follow them.

    Args:
        constellation: The points.
        self_iterations: Further runs of the filter, each with the EP estimates of the one before.
            By default the calibration's number, or 3. With 0 this is the linear turbo equalizer.
        damping: The share of the old estimates that stays. By default it is the calibration's; or
            it rises with each pass, and the priors of late passes are scaled down.
        calibration: Learned settings, made for `"fd-ep"`.
        demapper: A module with the interface of `Demapper`, for the extrinsic LLRs.
        widely_linear: Make use of it if the points are real.

    >>> FDEqualizer("bpsk")(torch.tensor([1.0, -0.5, -0.5]), [1.0, 0.5], 0.1).llr.sign()
    tensor([ 1., -1.])
    """

    max_taps = MAX_LONG_TAPS

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        self_iterations: int | None = None,
        damping: float | None = None,
        calibration: Calibration | None = None,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
    ) -> None:
        super().__init__(constellation, demapper)
        count = (
            SELF_ITERATIONS if calibration is None else as_calibration(calibration).self_iterations
        )
        count = count if self_iterations is None else self_iterations
        self.self_iterations = check_count("self_iterations", count, 0, MAX_SELF_ITERATIONS)
        if calibration and damping is not None:
            raise InputError("a calibration sets the damping; give only one of the two")
        if damping is not None or not self.self_iterations:
            damping = check_number("damping", damping or 0, 0, 1)
        self.tuning = FDTuning(damping)
        if calibration:
            self.tuning = calibration.bind("fd-ep", self.constellation, count)
        self.widely_linear = widely_linear

    def prepare(self, blocks: Blocks) -> CircularBlocks:
        return CircularBlocks(blocks, self.constellation.axis if self.widely_linear else None)

    def detect(self, blocks: Blocks, given: PassInput) -> Detection:
        circular, points = given.prepared, self.constellation.points_like(blocks.samples)
        link = circular.relative_noise, len(points), circular.axis is not None, given.iteration
        last = circular.pick(given.previous.llr.view_as(given.prior_llr)) if given.last else None
        priors = self.tuning.priors(FDStatistics(*link), circular.pick(given.prior_llr), last)
        means, va = self.soft_map(priors.equalizer)
        variance, length = va, circular.power.shape[1]
        widest = _MARGIN if self.self_iterations else _LINEAR_MARGIN
        for run in range(self.self_iterations + 1):
            # 1. Filter, with the other symbols' estimates cancelled.
            symbols, ve, frequencies = circular.equalize(means, variance)
            if self.self_iterations and (run or given.iteration):
                variance, ve = circular.measured(symbols - means, variance, ve, frequencies)
            margin = (widest / (1 + frequencies / _FEW)).clamp(max=_MOST * length) / frequencies
            statistics = FDStatistics(*link, run, (va, variance, ve, margin))
            factors = self.tuning.factors(statistics, symbols, means)
            assumed = ve * (1 + margin) * factors.variance
            if not run:
                linear = symbols, assumed[:, None]
            if run == self.self_iterations:
                break
            # 2. Take the posteriors over the points.
            posterior, gamma = ops.posterior(symbols, assumed, priors.equalizer, points)
            # 3. Divide the filter's Gaussian out again.
            along, gamma = assumed / circular.observations, gamma.mean(1)
            new_var = torch.minimum(ep_variance(gamma, along), va)
            new_means = mix(posterior, symbols, -new_var / along)
            # 4. Damp.
            damping, factor = self.tuning.blend(statistics, gamma / along, symbols, posterior)
            means, variance = (
                mix(new_means, means, damping),
                factor * new_var.lerp(variance, damping),
            )
        llr = self.demap(symbols, assumed[:, None], priors.demapper)
        if self.self_iterations and given.coded:
            first = self.demap(*linear, priors.demapper)
            llr = llr.clamp(first.clamp(max=0) - _GAIN_LIMIT, first.clamp(min=0) + _GAIN_LIMIT)
        llr = circular.spread(scale(llr, factors.llr_scale).view_as(priors.demapper)).flatten(1)
        symbols, means = circular.spread(symbols), circular.spread(means)
        ve, variance, va = map(circular.mean, (ve, variance, va))
        return Detection(llr, symbols, ve, means, variance, va)

    def extra_repr(self) -> str:
        return f"self_iterations={self.self_iterations}"
