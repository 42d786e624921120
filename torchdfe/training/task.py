"""The Lightning module that trains a calibration through the unrolled receiver."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.calibration.calibration import Calibration
from torchdfe.checks import value_checks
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
    settings: TrainSettings, source: BlockSource, calibration: Calibration | None
) -> nn.ModuleList:
    """Return a receiver for each frame; for the list DFE, that for each number of survivors."""
    receivers, for_list = nn.ModuleList(), settings.receiver == "list-dfe"
    equalizer: nn.Module
    # A calibration that has seen two lengths of list serves others too.
    for divisor in (1, 2) if for_list and not settings.survivors else (1,):
        for frame in map(source.frame, range(len(source.frames))):
            points, sweeps = frame.constellation, settings.self_iterations
            if for_list:
                survivors = settings.survivors or ListDFE(points).survivors // divisor
                equalizer = ListDFE(points, survivors, calibration=calibration)
            else:
                equalizer = IVDFE(points, calibration=calibration, self_iterations=sweeps)
            tracker = ChannelTracker() if source.estimated else None
            receivers.append(
                TurboReceiver(frame, equalizer, iterations=settings.iterations, estimator=tracker)
            )
    return receivers


class CalibrationTask(ReceiverTask):
    """Draws its own batches from `source`; the data loader only counts steps."""

    def __init__(self, settings: TrainSettings, source: BlockSource, fit: bool = True) -> None:
        calibration = Calibration(
            source.constellations,
            settings.model,
            receiver=settings.receiver,
            iterations=0 if source.frame(0).code is None else settings.iterations,
            self_iterations=settings.self_iterations,
            fit=fit,
        )
        # The calibration stands for all the receivers that share it.
        super().__init__(
            calibration,
            learning_rate=settings.learning_rate,
            variance_weight=settings.variance_weight,
            block_clip=settings.block_clip,
        )
        self.settings, self.source, self.calibration = settings, source, calibration
        self.learned = receivers_of(settings, source, calibration)
        self.analytic = receivers_of(settings, source, None)
        self.best = Best(math.inf, self._weights())

    def _pick(self, receivers: nn.ModuleList, frame: int, batch: int) -> nn.Module:
        """Return a frame's receiver. Each round through the frames moves it to the next list."""
        frames = len(self.source.frames)
        return receivers[(frame + frames * (frame + batch // frames)) % len(receivers)]

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.calibration.state_dict().items()}

    def training_step(self, *_: Any) -> Tensor:
        index, sent = self.source.training_batch(self.global_step, self.global_rank)
        return self._loss(self._pick(self.learned, index, self.global_step), sent)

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
