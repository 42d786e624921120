"""The Lightning module that trains a calibration through the unrolled receiver."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.calibration.calibration import Calibration
from torchdfe.checks import value_checks
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.errors import InputError
from torchdfe.receiver.channel_tracker import ChannelTracker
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


class CalibrationTask(ReceiverTask):
    """Draws its own batches from `source`; the data loader only counts steps."""

    def __init__(self, settings: TrainSettings, source: BlockSource, fit: bool = True) -> None:
        calibration = Calibration(
            source.constellations,
            settings.model,
            iterations=0 if source.frame(0).code is None else settings.iterations,
            self_iterations=settings.self_iterations,
            fit=fit,
        )
        # The calibration stands for the receivers, one for each frame, that share it.
        super().__init__(
            calibration,
            learning_rate=settings.learning_rate,
            variance_weight=settings.variance_weight,
            block_clip=settings.block_clip,
        )
        self.settings, self.source, self.calibration = settings, source, calibration
        self.learned, self.analytic = self._receivers(calibration), self._receivers(None)
        self.best = Best(math.inf, self._weights())

    def _receivers(self, calibration: Calibration | None) -> nn.ModuleList:
        receivers = nn.ModuleList()
        for frame in map(self.source.frame, range(len(self.source.frames))):
            equalizer = IVDFE(
                frame.constellation,
                calibration=calibration,
                self_iterations=self.settings.self_iterations,
            )
            tracker = ChannelTracker() if self.source.estimated else None
            receivers.append(
                TurboReceiver(
                    frame, equalizer, iterations=self.settings.iterations, estimator=tracker
                )
            )
        return receivers

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.calibration.state_dict().items()}

    def training_step(self, *_: Any) -> Tensor:
        index, sent = self.source.training_batch(self.global_step, self.global_rank)
        return self._loss(self.learned[index], sent)

    def _diverged(self, cause: str) -> InputError:
        return InputError(
            f"training stopped at step {self.global_step}: {cause}. The last checkpoint is kept; "
            "try a lower --learning-rate with another --out"
        )

    @torch.no_grad()
    def evaluate(self, receivers: nn.ModuleList) -> Losses:
        """Return the mean losses on the validation set, and its BER [LEVELS, passes]."""
        results = []
        for index, sent in self.source.validation_batches():
            with value_checks(False):
                losses = measure_losses(receivers[index], sent)
            by_level = losses.error_rate.unflatten(0, (-1, LEVELS)).mean(0)
            results.append(losses._replace(error_rate=by_level))
        return Losses(*(torch.stack(values).mean(0) for values in zip(*results, strict=True)))

    def keep_if_best(self, loss: float) -> None:
        if loss < self.best.loss:
            start = self.best.start if self.global_step else loss
            self.best = Best(loss, self._weights(), self.global_step, start)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only the calibration: all else is rebuilt from the settings.
        checkpoint["state_dict"] = self.calibration.state_dict()
        checkpoint["for_paper_receiver"] = self.calibration.for_paper_receiver
        checkpoint["best"] = self.best._asdict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.calibration.load_state_dict(checkpoint["state_dict"])
        # Version 1 lacks the key. Its training goes on with the receiver that it began with.
        self.calibration.for_paper_receiver = checkpoint.get("for_paper_receiver", True)
        checkpoint["state_dict"] = self.state_dict()
        self.best = Best(**checkpoint["best"])
