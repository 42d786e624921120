"""Static filters for taps that change: a new set for each stretch of symbols."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.static_filters import Model, StaticFilters, Window
from torchdfe.ops.definitions.metrics import squared
from torchdfe.prediction.predictor import BlockStatistics


class StretchedModel(Model):
    """A row is a stretch of at most `stretch` symbols, with the taps of its middle.

    The means of the symbols are cancelled with the true taps. So the filters' mismatch acts only
    on what is unknown, whose variance is `unknown_var` [B], and it counts as noise.
    """

    def __init__(
        self,
        blocks: Blocks,
        unknown_var: Tensor,
        stretch: int,
        window: Window,
        axis: complex | None,
    ) -> None:
        samples, self.changing = blocks.one_branch()
        self.size, self.count = blocks.size, -(-blocks.size // stretch)
        self.stretch = -(-self.size // self.count)
        reach, last = (self.stretch + blocks.length) // 2, samples.shape[1] - 1
        middles = torch.arange(self.count, device=samples.device) * self.stretch + reach - 1
        early, taps, late = (
            self.changing.index_select(1, (middles + shift).clamp(0, last)).flatten(0, 1)
            for shift in (-reach, 0, reach)
        )
        # Along a straight line, the mean square of the change is a third of that at the ends.
        drift = (squared(early - taps) + squared(late - taps)).sum(1) / 6
        noise_var = self.rows(blocks.noise_var) + drift * self.rows(unknown_var)
        # Filters cannot be designed for taps that have faded to nothing.
        least = self.rows(1e-12 * blocks.energy)
        is_gone = squared(taps).sum(1) < least
        taps = torch.where(is_gone[:, None], least.sqrt()[:, None] + 0j, taps)
        super().__init__(samples, taps, noise_var, window, axis)

    def rows(self, values: Any) -> Any:
        is_shared = not isinstance(values, Tensor) or not values.dim()
        return values if is_shared else values[:, None].expand(-1, self.count).flatten()

    def statistics(self, known: BlockStatistics) -> BlockStatistics:
        llr = pad(known.prior_llr, (0, 0, 0, self.count * self.stretch - self.size))
        return known._replace(
            prior_var=self.rows(known.prior_var),
            prior_llr=llr.reshape(-1, self.stretch, llr.shape[2]),
            noise_var=self.rows(known.noise_var),
            future_var=self.rows(known.future_var),
        )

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
        filtered = self.cancel_all(filters, means)
        if filters.own:
            filtered = filtered + self._correlate(means, filters.causal, filters.own)
        causal, variance, gain = map(self._by_block, (filters.causal, variance, gain))
        prior_llr, points, hard = decision
        return ops.stretched_feedback(
            filtered, causal, variance, gain, prior_llr, points, hard, self.stretch
        )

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
