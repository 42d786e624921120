"""The filters that an iteration-variant (IV) equalizer keeps for a whole block."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_WINDOW_SIDE
from torchdfe.ops import eager
from torchdfe.prediction.predictor import BlockStatistics

_MAX_WIDENED = 32

Verdict = Callable[["FilterDesign", BlockStatistics], Tensor]


@dataclass(frozen=True)
class Window:
    """How many samples before (N_p) and after (N_d) the symbol a filter sees."""

    before: int | None = None
    after: int | None = None
    widening: int = 1  #: a factor on the sides that are not set

    def __post_init__(self) -> None:
        for name, side in [("window_before", self.before), ("window_after", self.after)]:
            if side is not None:
                check_count(name, side, 0, MAX_WINDOW_SIDE)

    @property
    def as_in_paper(self) -> "Window":
        return self if self.widening == 1 else Window(self.before, self.after)

    def sides(self, length: int) -> tuple[int, int]:
        """Return N_p and N_d for `length` taps: L+1 and 2L, widened, unless they were set."""
        if self.after is not None and self.after < length - 1:
            # With leading zero taps, such a window could miss the symbol altogether.
            raise InputError(
                f"window_after is {self.after}, but a symbol spreads over {length} taps; "
                f"make it at least {length - 1}"
            )
        before, after = (
            min(self.widening * side, side + _MAX_WIDENED) for side in (length + 1, 2 * length)
        )
        return (
            before if self.before is None else self.before,
            after if self.after is None else self.after,
        )


class StaticFilters(NamedTuple):
    """The unbiased MMSE filters for given variances of the cancelled symbols."""

    forward: Tensor  #: f, [B, W]
    cancel: Tensor  #: g, [B, W+L-1]
    equalized_var: Tensor  #: ve, [B]
    own: int  #: the current symbol's place in g

    @property
    def causal(self) -> Tensor:
        """The taps of g on past symbols, oldest first."""
        return self.cancel[:, : self.own]

    @property
    def anticausal(self) -> Tensor:
        """The taps of g on future symbols. The tap on the symbol itself is 1, and drops out."""
        return self.cancel[:, self.own + 1 :]


class FilterDesign:
    """Blocks as the static filters see them: it designs the filters, and runs them.

    With an `axis`, the symbols are real along it, and get the widely linear treatment: a sample's
    two parts are two real observations, of half the noise each. The error of xe is then real too.
    ve is twice its variance, which is what the demapper and the predictors mean by the variance
    of complex noise.

    There is one set of filters for each row of `taps`. Here a row is a block.
    """

    def __init__(
        self, samples: Tensor, taps: Tensor, noise_var: Tensor, window: Window, axis: complex | None
    ) -> None:
        self.samples, self.noise_var, self.axis = samples, noise_var, axis
        #: Complex [rows, L]; or real [rows, 2L], with the parts side by side.
        self.taps = taps if axis is None else torch.view_as_real(axis * taps).flatten(-2)
        #: The observations in a sample. It is also ve over the true variance of xe.
        self.parts = 1 if axis is None else 2
        self.before, self.after = window.sides(taps.shape[-1])
        #: The window and the stride, as the operations take them.
        self.shape = self.before, self.after, self.parts

    def given(self, unknown_var: Tensor) -> "FilterDesign":
        """Return the design for symbols of the variance [B]. Fixed taps need none of their own."""
        return self

    def rows(self, values: Any) -> Any:
        """Repeat a number, or values [B], for the rows."""
        return values

    def statistics(self, statistics: BlockStatistics) -> BlockStatistics:
        """Repeat the blocks' statistics for the rows."""
        return statistics

    def judge(self, verdict: Verdict, statistics: BlockStatistics) -> Tensor:
        """Return a verdict on the feedback of each row."""
        return verdict(self, statistics)

    def worst(self, values: Tensor) -> Tensor:
        """Give each row the largest of its block's values."""
        return values

    def of_blocks(self, values: Tensor) -> Tensor:
        """Return the mean [B] of the rows' values."""
        return values

    def of_symbols(self, values: Tensor) -> Tensor:
        """Return the rows' values as [B, 1] or [B, K]."""
        return values.unsqueeze(1)

    def filters(self, causal_var: Tensor, anticausal_var: Tensor) -> StaticFilters:
        """Return the filters for the variances vc and va, each [rows]."""
        if self.axis is not None:
            causal_var, anticausal_var = 2 * causal_var, 2 * anticausal_var
        forward, cancel, variance = ops.filters(
            self.taps, self.noise_var, causal_var, anticausal_var, *self.shape
        )
        if self.axis is not None:
            forward, cancel = torch.view_as_complex(forward.unflatten(1, (-1, 2))), cancel + 0j
        return StaticFilters(forward, cancel, variance, cancel.shape[1] - 1 - self.after)

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        """Filter the samples and cancel all other symbols by their `means` [B, K]."""
        others = torch.cat([pad(filters.causal, (0, 1)), filters.anticausal], dim=1)
        return self._filter(filters._replace(cancel=others), means, 0)

    def feed_back(
        self, filters: StaticFilters, means: Tensor, variance: Tensor, gain: Tensor, *decision: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Cancel future symbols by their `means`, and past ones as `ops.feedback` does."""
        forward, taps, _, own = filters
        if self.axis is None:
            inputs = self.samples, forward, means, taps, self.before, own
            return ops.equalize(*inputs, variance, gain, *decision)
        filtered = self._filter(filters, means, own + 1)
        return ops.feedback(filtered, filters.causal, variance, gain, *decision)

    def _filter(self, filters: StaticFilters, means: Tensor, first: int) -> Tensor:
        """Apply f, and cancel with the taps of g from the place `first` on."""
        (forward, taps, _, own), size = filters, means.shape[1]
        if self.axis is None:
            return ops.cancel(self.samples, forward, means, taps, self.before, own, first)
        filtered = self._along_axis(ops.correlate(self.samples, forward, self.before, size))
        return eager.subtract(filtered, ops.correlate(means, taps[:, first:], own - first, size))

    def _along_axis(self, filtered: Tensor) -> Tensor:
        return filtered if self.axis is None else filtered.real * self.axis
