"""The places where the frequency-domain equalizer can be tuned, and what a calibration learns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.arithmetic import mean_square
from torchdfe.calibration.learned_values import as_echo, as_factor, as_share, note
from torchdfe.calibration.tuning import Priors
from torchdfe.link.frame import PRIOR_LIMIT
from torchdfe.ops.definitions.error_ratio import MAX_DISTANCE
from torchdfe.prediction.perceptron import Perceptron

SELF_ITERATIONS = 3
# For each pass; the last repeat. Early estimates need speed. Late priors are overconfident, because
# they owe much to the equalizer. Set by trial. Calibration files store changes to these
# constants, so a change needs a new file version.
_DAMPING, _DECODER_SCALE = (0.1, 0.15, 0.25, 0.4, 0.5), (1.0, 0.9, 0.75, 0.7)
_HIDDEN = 16


class FDStatistics(NamedTuple):
    """What is known of a run of the filter."""

    noise_var: Tensor  #: relative to the channel's energy, [B]
    points: int  #: M
    is_real: bool
    iteration: int
    self_iteration: int = 0
    variances: tuple[Tensor, ...] = ()  #: va, the filter's v, its ve and a margin on that


class Factors(NamedTuple):
    """Factors: numbers, or [B]."""

    variance: float | Tensor = 1.0  #: on ve, in the posterior or the demapper
    llr_scale: float | Tensor = 1.0  #: on the extrinsic LLRs, after the last run


class FDTuning(nn.Module):
    """A fixed damping and nothing else; or, for None, settings that change from pass to pass."""

    def __init__(self, damping: float | None = None) -> None:
        super().__init__()
        self.damping = damping

    def priors(self, statistics: FDStatistics, llr: Tensor, last_llr: Tensor | None) -> Priors:
        if (scale := _of_pass(_DECODER_SCALE, statistics)) != 1 and self.damping is None:
            llr = scale * llr
        return Priors(llr, llr)

    def factors(self, statistics: FDStatistics, symbols: Tensor, means: Tensor) -> Factors:
        return Factors()

    def blend(
        self, statistics: FDStatistics, share: Tensor, symbols: Tensor, posterior: Tensor
    ) -> tuple[float | Tensor, float | Tensor]:
        """Return the damping and a factor on the next v, for γ/ve, xe and the posterior means."""
        return _of_pass(_DAMPING, statistics) if self.damping is None else self.damping, 1.0


class FDScales(nn.Module):
    """The networks. They are told of the constellation, and so serve any."""

    def __init__(self, iterations: int, self_iterations: int) -> None:
        super().__init__()
        # Pass 0 has no priors to scale, and the last run nothing to damp.
        self.priors = Perceptron(5, _HIDDEN, 2, (iterations,)) if iterations else None
        # Files store the network of `factors` under this name.
        self.trust = Perceptron(8, _HIDDEN, 2, (iterations + 1, self_iterations + 1))
        runs = iterations + 1, self_iterations
        self.blend = Perceptron(9, _HIDDEN, 2, runs) if self_iterations else None


class LearnedFDTuning(FDTuning):
    """Differs from `FDTuning` by learned amounts, all of which start at zero."""

    @staticmethod
    def add_weights(calibration: Any, *_: Any) -> None:
        calibration.fd_scales = FDScales(calibration.iterations, calibration.self_iterations)

    def __init__(self, calibration: nn.Module, *_: Any) -> None:
        super().__init__()
        self.calibration = calibration
        #: While this is a dictionary, it collects the mean of every learned value.
        self.record: dict[str, float] | None = None

    def priors(self, statistics: FDStatistics, llr: Tensor, last_llr: Tensor | None) -> Priors:
        if last_llr is None or not statistics.iteration or not self.calibration.iterations:
            return super().priors(statistics, llr, last_llr)
        both = llr.flatten(1), last_llr.flatten(1)
        powers = [mean_square(one, PRIOR_LIMIT) / 100 for one in both]
        scale, echo = self._run("priors", statistics, powers, (statistics.iteration - 1,))
        scale, echo = (_of_pass(_DECODER_SCALE, statistics) * as_factor(scale), as_echo(echo))
        note(self.record, statistics.iteration, decoder_scale=scale, echo=echo)
        # The demapper does not get the echo of the last pass, so its output stays extrinsic.
        return Priors(*(x.view_as(llr) for x in ops.scale_priors(*both, scale, echo, PRIOR_LIMIT)))

    def factors(self, statistics: FDStatistics, symbols: Tensor, means: Tensor) -> Factors:
        case = statistics.iteration, statistics.self_iteration
        _, assumed, ve, _ = statistics.variances
        moved = _distance(symbols, means) / (assumed + ve / (1 + statistics.is_real))  # ideally 1
        found = Factors(*as_factor(self._run("trust", statistics, [_resolved(moved)], case)))
        note(self.record, *case, **found._asdict())
        return found

    def blend(
        self, statistics: FDStatistics, share: Tensor, symbols: Tensor, posterior: Tensor
    ) -> tuple[Tensor, Tensor]:
        case = statistics.iteration, statistics.self_iteration
        # E|xe - x|² as the posteriors see it, over what the filter promised: ideally 1.
        seen = _distance(symbols, posterior) * (1 + statistics.is_real) / statistics.variances[2]
        damping, next_var = self._run("blend", statistics, [share, _resolved(seen + share)], case)
        damping, next_var = as_share(damping, _of_pass(_DAMPING, statistics)), as_factor(next_var)
        note(self.record, *case, damping=damping, next_var=next_var)
        return damping, next_var

    def _run(
        self, name: str, statistics: FDStatistics, inputs: list[Tensor], case: tuple[int, ...]
    ) -> Tensor:
        # Scaled to lie about the middle of the networks' range.
        link = statistics.points / 200, 1.0 if statistics.is_real else 0.1
        known = [torch.full_like(statistics.noise_var, value) for value in link]
        network = self.calibration.get_submodule(f"fd_scales.{name}")
        return network([statistics.noise_var, *known, *statistics.variances, *inputs], case)


def _of_pass(values: tuple[float, ...], statistics: FDStatistics) -> float:
    return values[min(statistics.iteration, len(values) - 1)]


def _distance(symbols: Tensor, others: Tensor) -> Tensor:
    return 2 * mean_square(torch.view_as_real(symbols - others), MAX_DISTANCE)


def _resolved(ratio: Tensor) -> Tensor:
    """The networks take logs, in which a ratio near 1 would hardly show."""
    return ratio.clamp(max=2) ** 8
