"""Validates, reports to TensorBoard and saves, after each period of steps."""

import collections
import logging
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from torchdfe.analysis.prediction_plane import draw_plane
from torchdfe.calibration.calibration_file import CALIBRATION, write
from torchdfe.calibration.learned_tuning import LearnedTuning
from torchdfe.training.losses import Losses, measure_losses
from torchdfe.training.task import CalibrationTask

CHECKPOINT = "checkpoint.safetensors"

log = logging.getLogger("torchdfe")


class Monitor(Callback):
    """`calibration.safetensors` always holds the weights with the lowest validation loss yet."""

    def __init__(self, task: CalibrationTask, folder: Path) -> None:
        self.task, self.folder = task, folder

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        if trainer.is_global_zero:
            self.analytic = self.task.evaluate(self.task.analytic)
            if trainer.global_step == 0:
                self._validate(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # By steps, because Lightning's epochs shift when it resumes.
        step, settings = trainer.global_step, self.task.settings
        if step % settings.validate_every and step != settings.steps:
            return
        if trainer.is_global_zero:
            self._validate(trainer)
        trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)

    def _validate(self, trainer: Trainer) -> None:
        task, step = self.task, trainer.global_step
        losses = task.evaluate(task.learned)
        loss = float(losses.total(task.settings.variance_weight))
        task.keep_if_best(loss)
        write(self.folder / CALIBRATION, task.best.weights, task.calibration.description())
        log.info(
            "step %d of %d: validation loss %.4f, BER %.2e (analytic %.2e)",
            *(step, task.settings.steps, loss),
            *(float(one.error_rate[:, -1].mean()) for one in (losses, self.analytic)),
        )
        writer = trainer.logger.experiment  # type: ignore[union-attr]
        for tag, value in {"validation/loss": loss, **self._bers(losses), **self._values()}.items():
            writer.add_scalar(tag, value, step)
        if step == 0:
            writer.add_custom_scalars(self._layout(losses))
        tuning = LearnedTuning(task.calibration, 0)
        if tuning.predictor is not None:
            figure = draw_plane(task.source.constellations[0], tuning.predictor, dpi=60)
            writer.add_figure("prediction/learned_against_analytic", figure, step, close=False)
        writer.flush()

    def _charts(self, losses: Losses) -> dict[str, tuple[int, int]]:
        source = self.task.source
        return {
            f"ber_at_{source.axis}_{level:.4g}_dB/iteration_{iteration}": (row, iteration)
            for row, level in enumerate(source.levels())
            for iteration in range(losses.error_rate.shape[1])
        }

    def _bers(self, losses: Losses) -> dict[str, float]:
        return {
            f"{chart}_{name}": float(one.error_rate[place])
            for chart, place in self._charts(losses).items()
            for name, one in [("learned", losses), ("analytic", self.analytic)]
        }

    def _layout(self, losses: Losses) -> dict[str, Any]:
        """Put each learned curve and the analytic one into one chart."""
        charts = {chart: ["Multiline", [f"{chart}_.*"]] for chart in self._charts(losses)}
        return {"validation BER": charts}

    @torch.no_grad()
    def _values(self) -> dict[str, float]:
        """Return β and the means of the learned factors on one validation batch."""
        # The last, because a family's first channel is so short that a list DFE is exact.
        ((index, sent),) = collections.deque(self.task.source.validation_batches(), maxlen=1)
        receiver: Any = self.task.learned[index]
        values: dict[str, float] = {}
        receiver.equalizer.tuning.record = values
        try:
            measure_losses(receiver, sent)
        finally:
            receiver.equalizer.tuning.record = None
        return {f"learned/{name}": value for name, value in values.items()}
