"""The Lightning modules of `train`: what they share, and the one for a calibration."""

import collections
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchdfe.analysis.prediction_plane import draw_plane
from torchdfe.build.codes import build_decoder
from torchdfe.build.receivers import build_canceller
from torchdfe.calibration.calibration import Calibration
from torchdfe.calibration.calibration_file import CALIBRATION, write
from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.checks import value_checks
from torchdfe.equalizers.fd_equalizer import FDEqualizer
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.errors import InputError
from torchdfe.estimation.channel_tracker import ChannelTracker
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.train import TrainSettings
from torchdfe.training.data import LEVELS, BlockSource
from torchdfe.training.losses import Losses, measure_losses
from torchdfe.training.receiver_task import ReceiverTask


class Best(NamedTuple):
    """The weights with the lowest validation loss yet. Older checkpoints lack the last two."""

    loss: float
    weights: dict[str, Tensor]
    step: int | None = None
    start: float | None = None  #: the loss at step 0


def receivers_of(
    settings: TrainSettings,
    source: BlockSource,
    calibration: Calibration | None,
    canceller: NeuralCanceller | None = None,
) -> nn.ModuleList:
    """Return a receiver for each frame; for the list DFE, that for each number of survivors."""
    receivers, for_list = nn.ModuleList(), settings.receiver == "list-dfe"
    equalizer: nn.Module
    if canceller is None:
        canceller = build_canceller(settings.canceller, source.constellations[0], settings)
    moved = None if canceller is None else canceller.constellation
    # A calibration that has seen two lengths of list serves others too.
    two_lists = for_list and not settings.survivors and settings.model != "canceller"
    for divisor in (1, 2) if two_lists else (1,):
        for frame in map(source.frame, range(len(source.frames))):
            points, sweeps = moved or frame.constellation, settings.self_iterations
            if for_list:
                survivors = settings.survivors or ListDFE(points).survivors // divisor
                equalizer = ListDFE(points, survivors, calibration=calibration)
            elif settings.receiver == "fd-ep":
                equalizer = FDEqualizer(points, calibration=calibration, self_iterations=sweeps)
            else:
                equalizer = IVDFE(
                    points,
                    feedback=settings.receiver.removeprefix("iv-dfe-"),
                    beta=settings.beta if calibration is None else None,  # which holds it
                    calibration=calibration,
                    self_iterations=sweeps,
                )
            tracker = ChannelTracker() if source.estimated else None
            parts: dict[str, Any] = {"estimator": tracker, "canceller": canceller}
            parts["decoder"] = build_decoder(frame.code, settings.rounds, settings.check_rule)
            receivers.append(
                TurboReceiver(frame, equalizer, iterations=settings.iterations, **parts)
            )
    return receivers


class RunTask(ReceiverTask):
    """What `train` does for any `model`, which the `learned` receivers share.

    It draws its own batches from `source`; the data loader only counts steps.
    """

    kind: str  #: what is trained
    file: str  #: where a run's folder keeps it
    start: str  #: what it is before the first step
    baseline: str  #: what to call the receivers without it

    def __init__(
        self, settings: TrainSettings, source: BlockSource, model: nn.Module, learned: nn.ModuleList
    ) -> None:
        super().__init__(
            model,
            learning_rate=settings.learning_rate,
            variance_weight=settings.variance_weight,
            block_clip=settings.block_clip,
        )
        self.settings, self.source, self.learned = settings, source, learned
        self.analytic = receivers_of(settings, source, None)
        self.best = Best(math.inf, self._weights())
        self.last: Losses | None = None  #: the latest validation
        self.reference: Losses | None = None  #: that of the `analytic` receivers

    def save_best(self, folder: Path) -> None:
        raise NotImplementedError

    def figures(self) -> dict[str, Figure]:
        """Return pictures of the model for TensorBoard, by their tags."""
        return {}

    def values(self) -> dict[str, float]:
        """Return its numbers likewise."""
        return {}

    def _pick(self, receivers: nn.ModuleList, frame: int, batch: int) -> nn.Module:
        """Return a frame's receiver. Each round through the frames moves it to the next list."""
        frames = len(self.source.frames)
        return receivers[(frame + frames * (frame + batch // frames)) % len(receivers)]

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.receiver.state_dict().items()}

    def _advise(self) -> None:
        """`train` does that, in the words of its flags."""

    def _diverged(self, cause: str) -> InputError:
        return InputError(
            f"training stopped at step {self.global_step}: {cause}. The last checkpoint is kept; "
            "try a lower --learning-rate with another --out"
        )

    @torch.no_grad()
    def evaluate(self, receivers: nn.ModuleList) -> Losses:
        """Return the mean losses on the validation set, and its BER [LEVELS, passes]."""
        results = []
        for batch, (index, sent) in enumerate(self.source.validation_batches()):
            with value_checks(False):
                losses = measure_losses(self._pick(receivers, index, batch), sent)
            by_level = losses.error_rate.unflatten(0, (-1, LEVELS)).mean(0)
            results.append(losses._replace(error_rate=by_level))
        return Losses(*(torch.stack(values).mean(0) for values in zip(*results, strict=True)))

    def validate(self) -> Losses:
        """Evaluate the model, and keep its weights if they are the best yet."""
        losses = self.evaluate(self.learned)
        loss = float(losses.total(self.variance_weight))
        if loss < self.best.loss:
            start = self.best.start if self.global_step else loss
            self.best = Best(loss, self._weights(), self.global_step, start)
        return losses

    def rescore_best(self) -> None:
        """Judge the kept weights anew: an earlier release's loss may have been another."""
        now = self._weights()
        self.receiver.load_state_dict(self.best.weights)
        loss = float(self.evaluate(self.learned).total(self.variance_weight))
        self.receiver.load_state_dict(now)
        self.best = self.best._replace(loss=loss)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only the model: all else is rebuilt from the settings.
        checkpoint["state_dict"] = self.receiver.state_dict()
        checkpoint["best"] = self.best._asdict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.receiver.load_state_dict(checkpoint["state_dict"])
        checkpoint["state_dict"] = self.state_dict()
        self.best = Best(**checkpoint["best"])


class CalibrationTask(RunTask):
    """Trains a calibration through the unrolled receiver."""

    kind, file, start = "calibration", CALIBRATION, "is the untrained one of step 0"
    baseline = "analytic"

    def __init__(self, settings: TrainSettings, source: BlockSource, fit: bool = True) -> None:
        calibration = Calibration(
            source.constellations,
            settings.model,
            receiver=settings.receiver,
            iterations=0 if source.frame(0).code is None else settings.iterations,
            self_iterations=settings.self_iterations,
            # A floor would hide from the receiver what its predictor has learned.
            beta=settings.beta or (0 if settings.model == "predictor" else None),
            fit=fit,
        )
        super().__init__(settings, source, calibration, receivers_of(settings, source, calibration))
        self.calibration = calibration

    def training_step(self, *_: Any) -> Tensor:
        index, sent = self.source.training_batch(self.global_step, self.global_rank)
        return self._loss(self._pick(self.learned, index, self.global_step), sent)

    def save_best(self, folder: Path) -> None:
        write(folder / self.file, self.best.weights, self.calibration.description())

    def figures(self) -> dict[str, Figure]:
        if (predictor := next(iter(self.calibration.predictors), None)) is None:
            return {}
        figure = draw_plane(self.source.constellations[0], predictor, dpi=60)
        return {"prediction/learned_against_analytic": figure}

    @torch.no_grad()
    def values(self) -> dict[str, float]:
        """Return β and the means of the learned factors on one validation batch."""
        # The last, because a family's first channel is so short that a list DFE is exact.
        ((index, sent),) = collections.deque(self.source.validation_batches(), maxlen=1)
        receiver: Any = self.learned[index]
        values: dict[str, float] = {}
        receiver.equalizer.tuning.record = values
        try:
            measure_losses(receiver, sent)
        finally:
            receiver.equalizer.tuning.record = None
        return {f"learned/{name}": value for name, value in values.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["for_paper_receiver"] = self.calibration.for_paper_receiver
        checkpoint["beta"] = self.calibration.beta

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Version 1 lacks the key. Its training goes on with the receiver that it began with.
        self.calibration.for_paper_receiver = checkpoint.get("for_paper_receiver", True)
        self.calibration.beta = checkpoint.get("beta")
        super().on_load_checkpoint(checkpoint)
