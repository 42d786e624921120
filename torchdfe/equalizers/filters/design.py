"""The filters that an iteration-variant (IV) equalizer keeps for a whole block."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe import ops
from torchdfe.arithmetic import scale
from torchdfe.calibration.tuning import Equalized
from torchdfe.checks import as_tensor
from torchdfe.equalizers.filters.window import Window
from torchdfe.equalizers.own_parts import for_part
from torchdfe.ops.definitions.prediction import first_guess, iterate
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.prediction.predictor import BlockStatistics, SymbolPredictor, for_real_points
from torchdfe.torch_private import has_hooks

_BUILT_IN = (SymbolPredictor, NeuralPredictor)


class StaticFilters(NamedTuple):
    """The unbiased MMSE filters for given variances of the cancelled symbols."""

    forward: Tensor  #: f, [B, W]
    cancel: Tensor  #: g, [B, W+L-1]
    own: int  #: the current symbol's place in g
    equalized_var: Tensor  #: ve, [B]
    feedback_var: Tensor  #: the vc that they assume, [B]

    @property
    def causal(self) -> Tensor:
        """The taps of g on past symbols, oldest first."""
        return self.cancel[:, : self.own]

    @property
    def anticausal(self) -> Tensor:
        """The taps of g on future symbols. The tap on the symbol itself is 1, and drops out."""
        return self.cancel[:, self.own + 1 :]


class Decision(NamedTuple):
    """How the feedback loop turns xe into what it feeds back."""

    variance: Tensor  #: ve, in the posterior, [B]
    gain: Tensor  #: vc/ve for EP feedback, and 0 for the posterior mean, [B]
    prior_llr: Tensor  #: [B, K, Q]
    points: Tensor
    hard: bool = False  #: feed back the likeliest point


class FilterDesign:
    """Blocks with fixed taps, as the static filters see them: it designs those, and runs them.

    With an `axis`, the symbols are real along it, and get the widely linear treatment: a sample's
    two parts are two real observations, of half the noise each. The error of xe is then real too.
    ve is twice its variance, which is what the demapper and the predictors mean by the variance
    of complex noise.
    """

    def __init__(
        self, samples: Tensor, taps: Tensor, noise_var: Tensor, window: Window, axis: complex | None
    ) -> None:
        self.samples, self.noise_var, self.axis = samples, noise_var, axis
        #: Complex [B, L]; or real [B, 2L], with the parts side by side.
        self.taps = taps if axis is None else torch.view_as_real(axis * taps).flatten(-2)
        #: The observations in a sample. It is also ve over the true variance of xe.
        self.observations = 1 if axis is None else 2
        self.before, self.after = window.sides(taps.shape[-1])
        #: The window and the stride, as the operations take them.
        self.shape = self.before, self.after, self.observations
        self._unsafe: dict[float, Tensor] = {}

    def given(self, unknown_var: Tensor) -> "FilterDesign":
        """Return the design for symbols of the variance [B]. Fixed taps need none of their own."""
        return self

    def predict(
        self, predictor: nn.Module, statistics: BlockStatistics, steps: int, ep: bool
    ) -> Tensor:
        """Return vc [B] after `steps` rounds of ve = φ_REC(vc) and γ = φ_DEM(ve)."""
        va, _, noise_var, future_var, *_ = statistics
        # One kernel runs all steps of a built-in predictor. It has no backward pass.
        if type(predictor) in _BUILT_IN and not (torch.is_grad_enabled() or has_hooks(predictor)):
            model = predictor.operands(statistics)  # type: ignore[operator]
            model += [*self.shape, steps, ep]
            return ops.prediction(self.taps, self.noise_var, va, noise_var, future_var, *model)
        is_real, statistics = self.axis is not None, for_part(predictor, statistics)
        is_foreign = not any(type(part) in _BUILT_IN for part in predictor.modules())

        def receiver(vc: Tensor) -> Tensor:
            return self.filters(vc, future_var).equalized_var

        def demapper(ve: Tensor) -> Tensor:
            gamma = predictor(ve, statistics)
            return for_real_points(gamma, ve) if ep and is_real and is_foreign else gamma

        return iterate(receiver, demapper, first_guess(va, noise_var), va, steps, ep, is_real)

    def unsafe(self, spacing: float | Tensor, leniency: float = 1) -> Tensor:
        """Return 0 [B] where wrong decisions among points of this spacing are rare, and else 1.

        The margins count `leniency` times.
        """
        if leniency not in self._unsafe:
            taps, noise_var = self.taps.detach(), self.noise_var.detach()
            least = as_tensor("spacing", leniency * spacing, noise_var)
            self._unsafe[leniency] = ops.unsafe_feedback(taps, noise_var, least, *self.shape)
        return self._unsafe[leniency]

    def filters(self, causal_var: Tensor, anticausal_var: Tensor) -> StaticFilters:
        """Return the filters for the variances vc and va, each [B]."""
        vc, va = (scale(x, self.observations) for x in (causal_var, anticausal_var))
        forward, cancel, ve = ops.filters(self.taps, self.noise_var, vc, va, *self.shape)
        if self.axis is not None:
            forward, cancel = torch.view_as_complex(forward.unflatten(1, (-1, 2))), cancel + 0j
        return StaticFilters(forward, cancel, cancel.shape[1] - 1 - self.after, ve, causal_var)

    def ep_gain(self, filters: StaticFilters, predicted: Tensor) -> Tensor:
        """Return vc/ve; but the floor raises it only as far as the loop stays stable."""
        _, cancel, own, ve, floored = filters
        return ops.ep_gain(predicted, floored, ve, cancel, own, self.observations)

    def cancel_all(self, filters: StaticFilters, means: Tensor) -> Tensor:
        """Filter the samples and cancel all other symbols by their `means` [B, K]."""
        others = torch.cat([pad(filters.causal, (0, 1)), filters.anticausal], dim=1)
        return self._filter(filters._replace(cancel=others), means, 0)

    def equalize(self, filters: StaticFilters, means: Tensor, decision: Decision) -> Equalized:
        """Cancel future symbols by their `means`, and past ones by their feedback."""
        symbols, feedback, gamma = self._feed_back(filters, means, decision)
        ve, vc = self.of_blocks(filters.equalized_var), self.of_blocks(filters.feedback_var)
        symbol_var = self.of_symbols(filters.equalized_var)
        return Equalized(symbols, ve, feedback, vc, gamma, symbol_var, self.observations)

    def of_blocks(self, variance: Tensor) -> Tensor:
        """Return a variance of the filters as [B]."""
        return variance

    def of_symbols(self, variance: Tensor) -> Tensor:
        """Return it as [B, 1] or [B, K]."""
        return variance.unsqueeze(1)

    def _feed_back(
        self, filters: StaticFilters, means: Tensor, decision: Decision
    ) -> tuple[Tensor, Tensor, Tensor]:
        forward, taps, own, *_ = filters
        if self.axis is None:
            return ops.equalize(self.samples, forward, means, taps, self.before, own, *decision)
        return ops.feedback(self._filter(filters, means, own + 1), filters.causal, *decision)

    def _filter(self, filters: StaticFilters, means: Tensor, first: int) -> Tensor:
        """Apply f, and cancel with the taps of g from the place `first` on."""
        (forward, taps, own, *_), size = filters, means.shape[1]
        if self.axis is None:
            return ops.cancel(self.samples, forward, means, taps, self.before, own, first)
        filtered = self._along_axis(ops.correlate(self.samples, forward, self.before, size))
        return filtered - ops.correlate(means, taps[:, first:], own - first, size)

    def _along_axis(self, filtered: Tensor) -> Tensor:
        return filtered if self.axis is None else filtered.real * self.axis
