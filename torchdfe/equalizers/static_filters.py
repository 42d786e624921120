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
from torchdfe.ops import eager

_MAX_STRETCHED = 32


@dataclass(frozen=True)
class Window:
    """How many samples before (N_p) and after (N_d) the symbol a filter sees."""

    before: int | None = None
    after: int | None = None
    stretch: int = 1  #: a factor on the sides that are not set

    def __post_init__(self) -> None:
        for name, side in [("window_before", self.before), ("window_after", self.after)]:
            if side is not None:
                check_count(name, side, 0, MAX_WINDOW_SIDE)

    def sides(self, length: int) -> tuple[int, int]:
        """Return N_p and N_d for `length` taps: L+1 and 2L, stretched, unless they were set."""
        if self.after is not None and self.after < length - 1:
            # With leading zero taps, such a window could miss the symbol altogether.
            raise InputError(
                f"window_after is {self.after}, but a symbol spreads over {length} taps; "
                f"make it at least {length - 1}"
            )
        before, after = (
            min(self.stretch * side, side + _MAX_STRETCHED) for side in (length + 1, 2 * length)
        )
        return (
            before if self.before is None else self.before,
            after if self.after is None else self.after,
        )


class Model(NamedTuple):
    """The channel as the filters see it.

    Real symbols get the widely linear treatment: a sample's real and imaginary part are two
    real observations, of half the noise each. The error of xe is then real too. ve is twice its
    variance, which is what the demapper and the predictors mean by the variance of complex noise.
    """

    taps: Tensor  #: complex [B, L]; or real [B, 2L], with the parts side by side
    noise_var: Tensor  #: σ², [B]
    before: int  #: N_p
    after: int  #: N_d
    axis: complex | None  #: the direction of real symbols

    @classmethod
    def of(cls, blocks: Blocks, window: Window, axis: complex | None) -> "Model":
        taps = blocks.taps if axis is None else torch.view_as_real(axis * blocks.taps).flatten(1)
        return cls(taps, blocks.noise_var, *window.sides(blocks.taps.shape[1]), axis)

    @property
    def parts(self) -> int:
        """The observations in a sample. It is also ve over the true variance of xe."""
        return 1 if self.axis is None else 2

    @property
    def shape(self) -> tuple[int, int, int]:
        """The window and the stride, as the operations take them."""
        return self.before, self.after, self.parts

    def design(self, causal_var: Tensor, anticausal_var: Tensor) -> "StaticFilters":
        """Return the filters for the variances vc and va, each [B]."""
        if self.axis is not None:
            causal_var, anticausal_var = 2 * causal_var, 2 * anticausal_var
        forward, cancel, variance = ops.filters(
            self.taps, self.noise_var, causal_var, anticausal_var, *self.shape
        )
        if self.axis is not None:
            forward, cancel = torch.view_as_complex(forward.unflatten(1, (-1, 2))), cancel + 0j
        return StaticFilters(forward, cancel, variance, self)


class StaticFilters(NamedTuple):
    """The unbiased MMSE filters for given variances of the cancelled symbols."""

    forward: Tensor  #: f, [B, N]
    cancel: Tensor  #: g, [B, N+L-1]
    equalized_var: Tensor  #: ve, [B]
    model: Model

    @property
    def causal(self) -> Tensor:
        """The taps of g on past symbols, oldest first."""
        return self.cancel[:, : self._own]

    @property
    def anticausal(self) -> Tensor:
        """The taps of g on future symbols. The tap on the symbol itself is 1, and drops out."""
        return self.cancel[:, self._own + 1 :]

    @property
    def _own(self) -> int:
        return self.cancel.shape[1] - 1 - self.model.after

    def cancel_future(self, samples: Tensor, means: Tensor) -> Tensor:
        """Filter the samples and cancel the future symbols by their `means` [B, K]."""
        return self._filter(samples, means, self.anticausal, -1)

    def cancel_all(self, samples: Tensor, means: Tensor) -> Tensor:
        """Filter the samples and cancel all other symbols by their `means` [B, K]."""
        others = torch.cat([pad(self.causal, (0, 1)), self.anticausal], dim=1)
        return self._filter(samples, means, others, self._own)

    def _filter(self, samples: Tensor, means: Tensor, weights: Tensor, offset: int) -> Tensor:
        size = means.shape[1]
        filtered = ops.correlate(samples, self.forward, self.model.before, size)
        if self.model.axis is not None:
            filtered = filtered.real * self.model.axis
        return eager.subtract(filtered, ops.correlate(means, weights, offset, size))
