"""Static filters for taps that change: a new set for each stretch of symbols."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.equalizers.blocks import Blocks, energy_of
from torchdfe.equalizers.filters.design import FilterDesign, StaticFilters, Verdict, Window
from torchdfe.prediction.predictor import BlockStatistics
from torchdfe.torch_private import tree_map_only

_TAPS_A_STRETCH = 4
# A filter hears samples well outside its stretch, so the mismatch never counts for less than the
# change over this many symbols and half the taps.
_LEAST_REACH = 10
_ERASED = 1e-4  # a sample's energy, relative to the block's


class StretchedDesign(FilterDesign):
    """A row is a stretch of at most `stretch` symbols, with the taps of its middle.

    The means of the symbols are cancelled with the true taps. So the filters' mismatch acts only
    on what is unknown of them, and it counts as noise: see `given`.
    """

    def __init__(self, blocks: Blocks, stretch: int, window: Window, axis: complex | None) -> None:
        samples, self.changing = blocks.one_branch()
        self.size, self.count = blocks.size, -(-blocks.size // stretch)
        self.stretch = -(-self.size // self.count)
        middle, last = (self.stretch + blocks.length) // 2, samples.shape[1] - 1
        reach = max(middle, blocks.length // 2 + _LEAST_REACH)
        middles = torch.arange(self.count, device=samples.device) * self.stretch + middle - 1
        places = torch.stack([middles, middles - reach, middles + reach], dim=1).clamp(0, last)
        seen = self.changing.index_select(1, places.flatten()).view(-1, 3, blocks.length)
        # An erased sample has taps of nearly zero, which say nothing of its neighbours.
        energy = self.rows(blocks.energy)
        is_heard = squared(seen).sum(2) > _ERASED * energy[:, None]
        taps = seen.take_along_dim(is_heard.byte().argmax(1)[:, None, None], dim=1)
        # Along a straight line, the mean square of the change is a third of that at the ends.
        self.drift = (squared(seen - taps).sum(2) * is_heard).sum(1) / 6
        taps = taps[:, 0]
        # Filters cannot be designed for taps that have faded to nothing.
        least = 1e-12 * energy
        self.energy = energy_of(taps)
        taps = torch.where((self.energy < least)[:, None], least.sqrt()[:, None] + 0j, taps)
        super().__init__(samples, taps, self.rows(blocks.noise_var), window, axis)

    def given(self, unknown_var: Tensor) -> FilterDesign:
        design = copy.copy(self)
        noise_var, drift = self._by_block(self.noise_var), self._by_block(self.drift)
        design.noise_var = noise_var.addcmul(drift, unknown_var[:, None]).flatten()
        return design

    def rows(self, values: Any) -> Any:
        is_shared = not isinstance(values, Tensor) or not values.dim()
        return values if is_shared else values[:, None].expand(-1, self.count).flatten()

    def statistics(self, statistics: BlockStatistics) -> BlockStatistics:
        spare = self.count * self.stretch - self.size
        llr = pad(statistics.prior_llr, (0, 0, 0, spare)) if spare else statistics.prior_llr
        variances = torch.stack([statistics.prior_var, statistics.noise_var, statistics.future_var])
        va, noise_var, future_var = variances[..., None].expand(-1, -1, self.count).flatten(1)
        llr = llr.reshape(-1, self.stretch, llr.shape[2])
        return BlockStatistics(va, llr, noise_var, future_var, *statistics[4:])

    def judge(self, verdict: Verdict, statistics: BlockStatistics) -> Tensor:
        # A verdict takes several designs, whose cost grows as L². So a long channel's stretches
        # share one, that of the weakest among neighbours.
        group = min(self.changing.shape[2] // _TAPS_A_STRETCH, self.count)
        if group < 2:
            return verdict(self, statistics)
        power = self._by_block((self.energy / self.noise_var).detach())
        power = pad(power, (0, -self.count % group), value=math.inf).unflatten(1, (-1, group))
        rows = self._by_block(torch.arange(len(self.taps), device=power.device))[:, ::group]
        weakest = (rows + power.argmin(2)).flatten()
        few = copy.copy(self)
        few.taps, few.noise_var, statistics = tree_map_only(
            Tensor, lambda x: x.index_select(0, weakest), (self.taps, self.noise_var, statistics)
        )
        found = verdict(few, statistics).view(*rows.shape, 1).expand(-1, -1, group)
        return found.flatten(1)[:, : self.count].flatten()

    def worst(self, values: Tensor) -> Tensor:
        return self.rows(self._by_block(values).amax(1))

    def of_blocks(self, values: Tensor) -> Tensor:
        return self._by_block(values).mean(1)

    def of_symbols(self, values: Tensor) -> Tensor:
        return self._joined(values[:, None].expand(-1, self.stretch))

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        residual = self.samples - ops.convolve(means, self.changing[:, None])[:, 0]
        return means + self._along_axis(self._correlate(residual, filters.forward, self.before))

    def feed_back(
        self, filters: StaticFilters, means: Tensor, variance: Tensor, gain: Tensor, *decision: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        causal = filters.causal.contiguous()
        filtered = self._with_past(causal, self.cancel_all(filters, means), means)
        causal, variance, gain = map(self._by_block, (causal, variance, gain))
        prior_llr, points, hard = decision
        return ops.stretched_feedback(
            filtered, causal, variance, gain, prior_llr, points, hard, self.stretch
        )

    def _with_past(self, causal: Tensor, cancelled: Tensor, means: Tensor) -> Tensor:
        """Put back the means of the past symbols, whose feedback is to cancel them."""
        if not causal.shape[1]:
            return cancelled
        return cancelled + self._correlate(means, causal, causal.shape[1])

    def _correlate(self, signal: Tensor, weights: Tensor, offset: int) -> Tensor:
        """`ops.correlate` of a signal [B, n], with the weights of each stretch."""
        width = self.stretch + weights.shape[1] - 1
        end = (self.count - 1) * self.stretch + width - offset
        padded = pad(signal, (offset, max(end - signal.shape[1], 0)))
        windows = padded.unfold(1, width, self.stretch)[:, : self.count].reshape(-1, width)
        return self._joined(ops.correlate(windows, weights, 0, self.stretch))

    def _by_block(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.count))

    def _joined(self, values: Tensor) -> Tensor:
        return self._by_block(values).flatten(1)[:, : self.size]
