"""The Lightning module that trains a canceller, by the Gaussian likelihood of what it leaves."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchdfe.arithmetic import squared
from torchdfe.cancellers.neural_canceller import CANCELLER, FILE, Cancellation, NeuralCanceller
from torchdfe.cancellers.points import place_points
from torchdfe.checks import value_checks
from torchdfe.link.link import Transmission
from torchdfe.link.response import Taps, convolve
from torchdfe.receiver.turbo_receiver import TurboReceiver, arguments
from torchdfe.report import style
from torchdfe.settings.train import TrainSettings
from torchdfe.training.data import BlockSource
from torchdfe.training.graphed_step import Parts
from torchdfe.training.losses import Losses, each_pass_as_it_is
from torchdfe.training.task import RunTask, receivers_of

# The likeliest variance leaves a DFE too sure of the outer points, which are distorted most.
_VARIANCE_SCALES = (1.2, 1.45, 1.75)


class _Graded(nn.Module):
    """Stands in a receiver for a canceller, and scores each of its outputs.

    No gradient passes through the equalizer, so a step is cheap, and the result suits any of them.
    The noise counts only by its power. Soft symbols betray some of it, and a network that learned
    to subtract that would tell the equalizer its own last guess.
    """

    def __init__(self, canceller: NeuralCanceller, symbols: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.canceller, self.symbols = canceller, symbols
        self.noise = noise / squared(canceller.points).mean().sqrt()  # as in the output
        self.losses: list[Tensor] = []

    def forward(self, samples: Tensor, taps: Taps, *others: Any, **keywords: Any) -> Cancellation:
        noise = self.noise.view_as(samples)
        expected = convolve(self.symbols, taps) + noise
        with torch.enable_grad():
            cleaned, noise_var = self.canceller(samples, taps, *others, **keywords)
            left = (squared(cleaned - expected) + squared(noise)).flatten(1).mean(1)
            self.losses.append((noise_var.log() + left / noise_var).mean())
        return Cancellation(cleaned.detach(), noise_var.detach())


def _measure(own: Any, sent: Transmission, noise: Tensor) -> Parts:
    with torch.no_grad(), value_checks(False):
        symbols = place_points(own.frame, sent.bits, own.equalizer.constellation.points)
        graded = _Graded(own.canceller, symbols, noise)
        receiver = TurboReceiver(own.frame, own.equalizer, own.decoder, estimator=own.estimator)
        # `own` has passed the constructor's check of the points, which would wait for a GPU.
        receiver.canceller, receiver.iterations = graded, own.iterations
        with each_pass_as_it_is(receiver):
            receiver(*arguments(receiver, sent))
    return {"total": torch.stack(graded.losses).mean()}


class CancellerTask(RunTask):
    """Learns the points first, since the equalizers are built on them, and then the network."""

    kind, file, start = "canceller", CANCELLER, "has only the moved points"
    baseline = "linear"

    def __init__(self, settings: TrainSettings, source: BlockSource) -> None:
        canceller = NeuralCanceller(source.constellations[0])
        canceller.fit_points(source.frame(0), source.noiseless_batch())
        super().__init__(
            settings, source, canceller, receivers_of(settings, source, None, canceller)
        )
        self.canceller, self.variance_weight = canceller, 0.0

    def training_step(self, *_: Any) -> Tensor:
        index, sent = self.source.training_batch(self.global_step, self.global_rank)
        quiet = self.source.training_batch(self.global_step, self.global_rank, noiseless=True).sent
        own = self._pick(self.learned, index, self.global_step)
        return self._logged(self._step(self, _measure, own, sent, sent.samples - quiet.samples))

    def validate(self) -> Losses:
        """After the last step, larger variances compete too. Any further steps go without them."""
        found = [super().validate()]
        for scale in _VARIANCE_SCALES if self.global_step == self.settings.steps else ():
            self.canceller.variance_scale = scale
            found.append(super().validate())
        self.canceller.variance_scale = 1.0
        return min(found, key=lambda losses: float(losses.cross_entropy))

    def save_best(self, folder: Path) -> None:
        FILE.write(folder / self.file, self.best.weights, self.canceller.description())

    def figures(self) -> dict[str, Figure]:
        sent, learned = self.source.constellations[0].points.cpu(), self.canceller.points.cpu()
        figure, (axis,) = style.panels(1, 1)
        moves = torch.stack([sent, learned])
        axis.plot(moves.real, moves.imag, color="0.7", linewidth=0.8)
        axis.plot(sent.real, sent.imag, "o", color="0.4", fillstyle="none", label="sent")
        axis.plot(learned.real, learned.imag, "o", color="#0072B2", label="learned")
        axis.set(xlabel="in phase", ylabel="quadrature")
        axis.set_aspect("equal", "datalim")
        style.legend_below(figure, [axis])
        return {"points/learned_beside_sent": figure}
