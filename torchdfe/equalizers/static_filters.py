"""The filters that an iteration-variant (IV) equalizer keeps for a whole block."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.equalizers.blocks import Blocks
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_WINDOW_SIDE


@dataclass(frozen=True)
class Window:
    """How many samples before (N_p) and after (N_d) the symbol a filter sees."""

    before: int | None = None
    after: int | None = None

    def __post_init__(self) -> None:
        for name, side in [("window_before", self.before), ("window_after", self.after)]:
            if side is not None:
                check_count(name, side, 0, MAX_WINDOW_SIDE)

    def sides(self, length: int) -> tuple[int, int]:
        """Return N_p and N_d for `length` taps: L+1 and 2L unless they were set."""
        if self.after is not None and self.after < length - 1:
            # With leading zero taps, such a window could miss the symbol altogether.
            raise InputError(
                f"window_after is {self.after}, but a symbol spreads over {length} taps; "
                f"make it at least {length - 1}"
            )
        return (
            length + 1 if self.before is None else self.before,
            2 * length if self.after is None else self.after,
        )


class StaticFilters(NamedTuple):
    """The unbiased MMSE filters for given variances of the cancelled symbols."""

    forward: Tensor  #: f, [B, N]
    cancel: Tensor  #: g, [B, N+L-1]
    equalized_var: Tensor  #: ve, [B]
    before: int  #: N_p
    own: int  #: the current symbol's place in g

    @property
    def causal(self) -> Tensor:
        """The taps of g on past symbols, oldest first."""
        return self.cancel[:, : self.own]

    @property
    def anticausal(self) -> Tensor:
        """The taps of g on future symbols. The tap on the symbol itself is 1, and drops out."""
        return self.cancel[:, self.own + 1 :]

    def cancel_future(self, samples: Tensor, means: Tensor) -> Tensor:
        """Filter the samples and cancel the future symbols by their `means` [B, K]."""
        return self._filter(samples, means, self.anticausal, -1)

    def cancel_all(self, samples: Tensor, means: Tensor) -> Tensor:
        """Filter the samples and cancel all other symbols by their `means` [B, K]."""
        others = torch.cat([pad(self.causal, (0, 1)), self.anticausal], dim=1)
        return self._filter(samples, means, others, self.own)

    def _filter(self, samples: Tensor, means: Tensor, weights: Tensor, offset: int) -> Tensor:
        size = means.shape[1]
        filtered = ops.correlate(samples, self.forward, self.before, size)
        echo = ops.correlate(means, weights, offset, size)
        return filtered - echo if torch.is_grad_enabled() else filtered.sub_(echo)


def design_filters(
    blocks: Blocks, window: Window, causal_var: Tensor, anticausal_var: Tensor
) -> StaticFilters:
    """Return the filters for the variances vc and va, each [B]."""
    length = blocks.taps.shape[1]
    before, after = window.sides(length)
    designed = ops.filters(blocks.taps, blocks.noise_var, causal_var, anticausal_var, before, after)
    return StaticFilters(*designed, before, before + length - 1)
