"""Static filters for taps that change: a new set for each stretch of symbols."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import squared
from torchdfe.equalizers.blocks import Blocks, energy_of
from torchdfe.equalizers.filters.design import Decision, FilterDesign, StaticFilters
from torchdfe.equalizers.filters.window import Window
from torchdfe.prediction.predictor import BlockStatistics

_TAPS_A_STRETCH = 4
# A filter sees samples well outside its stretch, so the mismatch never counts for less than the
# change over this many symbols and half the taps.
_LEAST_REACH = 10
_ERASED = 1e-4  # a sample's energy, relative to the block's


class StretchedDesign(FilterDesign):
    """Designs for C stretches of at most `stretch` symbols, each with the taps of its middle.

    Variances of the filters are [C, B], so that a block's own broadcast. The taps have a row for
    each stretch, block by block.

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
        energy = self._rows(blocks.energy)
        is_there = squared(seen).sum(2) > _ERASED * energy[:, None]
        taps = seen.take_along_dim(is_there.byte().argmax(1)[:, None, None], dim=1)
        # Along a straight line, the mean square of the change is a third of that at the ends.
        self.drift = (squared(seen - taps).sum(2) * is_there).sum(1) / 6
        taps = taps[:, 0]
        # Filters cannot be designed for taps that have faded to nothing.
        least = 1e-12 * energy
        self.energy = energy_of(taps)
        taps = torch.where((self.energy < least)[:, None], least.sqrt()[:, None] + 0j, taps)
        super().__init__(samples, taps, self._rows(blocks.noise_var), window, axis)
        self._middle_taps, self._window = taps, window

    def given(self, unknown_var: Tensor) -> FilterDesign:
        design = copy.copy(self)
        noise_var, drift = self._by_block(self.noise_var), self._by_block(self.drift)
        design.noise_var = noise_var.addcmul(drift, unknown_var[:, None]).flatten()
        return design

    def predict(
        self, predictor: nn.Module, statistics: BlockStatistics, steps: int, ep: bool
    ) -> Tensor:
        va, llr, noise_var, future_var, *place = statistics
        spare = self.count * self.stretch - self.size
        llr = (pad(llr, (0, 0, 0, spare)) if spare else llr).reshape(-1, self.stretch, llr.shape[2])
        known = self._rows(va), llr, self._rows(noise_var), self._rows(future_var)

        def rule(some: FilterDesign, *theirs: Tensor) -> Tensor:
            return some.predict(predictor, BlockStatistics._make([*theirs, *place]), steps, ep)

        return self._shared(rule, *known)

    def unsafe(self, spacing: float | Tensor, leniency: float = 1) -> Tensor:
        # A stretch is fed by the one before, so its past is safe only if all of them are.
        return self._shared(lambda some: some.unsafe(spacing, leniency)).amax(0)

    def _shared(self, rule: Callable[..., Tensor], *known: Tensor) -> Tensor:
        """Apply a rule for fixed taps to the stretches, and to what is `known` of each."""
        # A rule takes several designs, whose cost grows as L². So a long channel's stretches
        # share one, that of the weakest among neighbours.
        group = max(min(self.changing.shape[2] // _TAPS_A_STRETCH, self.count), 1)
        rows = [self._middle_taps, self.noise_var, *known]
        if group > 1:
            power = self._by_block((self.energy / self.noise_var).detach())
            power = pad(power, (0, -self.count % group), value=math.inf).unflatten(1, (-1, group))
            firsts = self._by_block(torch.arange(len(self.taps), device=power.device))[:, ::group]
            weakest = (firsts + power.argmin(2)).flatten()
            rows = [values.index_select(0, weakest) for values in rows]
        taps, noise_var, *theirs = rows
        found = rule(FilterDesign(self.samples, taps, noise_var, self._window, self.axis), *theirs)
        found = found.view(len(self.samples), -(-self.count // group), 1).expand(-1, -1, group)
        return found.flatten(1)[:, : self.count].T

    def filters(self, causal_var: Tensor, anticausal_var: Tensor) -> StaticFilters:
        forward, cancel, own, ve, vc = super().filters(
            *map(self._rows, (causal_var, anticausal_var))
        )
        return StaticFilters(forward, cancel, own, self._by_block(ve).T, self._by_block(vc).T)

    def ep_gain(self, filters: StaticFilters, predicted: Tensor) -> Tensor:
        rows = StaticFilters(*filters[:3], *map(self._rows, filters[3:]))
        return self._by_block(super().ep_gain(rows, self._rows(predicted))).T

    def of_blocks(self, variance: Tensor) -> Tensor:
        return variance.T.mean(1)

    def of_symbols(self, variance: Tensor) -> Tensor:
        return self._joined(self._rows(variance)[:, None].expand(-1, self.stretch))

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        residual = self.samples - ops.convolve(means, self.changing[:, None])[:, 0]
        return means + self._along_axis(self._correlate(residual, filters.forward, self.before))

    def _feed_back(
        self, filters: StaticFilters, means: Tensor, decision: Decision
    ) -> tuple[Tensor, Tensor, Tensor]:
        causal = filters.causal.contiguous()
        filtered = self._with_past(causal, self.cancel_all(filters, means), means)
        loop = self._by_block(causal), decision.variance.T, decision.gain.T
        return ops.stretched_feedback(filtered, *loop, *decision[2:], self.stretch)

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

    def _rows(self, values: Tensor) -> Tensor:
        """Turn values [B] or [C, B] into one for each row of the taps."""
        return values.expand(self.count, -1).T.flatten()

    def _by_block(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.count))

    def _joined(self, values: Tensor) -> Tensor:
        return self._by_block(values).flatten(1)[:, : self.size]
