"""Validates, reports to TensorBoard and saves, after each period of steps."""

import logging
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from torchdfe.training.losses import Losses
from torchdfe.training.task import RunTask

CHECKPOINT = "checkpoint.safetensors"

log = logging.getLogger("torchdfe")


class Monitor(Callback):
    """The task's file always holds the weights with the lowest validation loss yet."""

    def __init__(self, task: RunTask, folder: Path) -> None:
        self.task, self.folder = task, folder

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        if trainer.is_global_zero:
            self.analytic = self.task.reference = self.task.evaluate(self.task.analytic)
            if trainer.global_step == 0:
                self._validate(trainer)
            else:
                self.task.rescore_best()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # By steps, because Lightning's epochs shift when it resumes.
        step, settings = trainer.global_step, self.task.settings
        is_due = step % settings.validate_every == 0 or step == settings.steps
        if is_due and trainer.is_global_zero:
            self._validate(trainer)
        # Several processes must save together, and a signal may find them at different steps.
        if is_due or (trainer.received_sigterm and trainer.world_size == 1):
            trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)

    def _validate(self, trainer: Trainer) -> None:
        task, step = self.task, trainer.global_step
        losses = task.last = task.validate()
        loss = float(losses.total(task.variance_weight))
        task.save_best(self.folder)
        found = [one.figures().get("error_db") for one in (losses, self.analytic)]
        errors = [float(x.mean()) for x in found if x is not None]
        log.info(
            "step %d of %d: validation loss %.4f, BER %.2e (%s %.2e)%s",
            *(step, task.settings.steps, loss),
            float(losses.error_rate[:, -1].mean()),
            *(task.baseline, float(self.analytic.error_rate[:, -1].mean())),
            "; prediction error {:.2f} dB ({:.2f})".format(*errors) if errors else "",
        )
        writer = trainer.logger.experiment  # type: ignore[union-attr]
        for tag, value in {"validation/loss": loss, **self._bers(losses), **task.values()}.items():
            writer.add_scalar(tag, value, step)
        for name, values in losses.figures().items():
            for iteration, value in enumerate(values.tolist()):
                writer.add_scalar(f"prediction/iteration_{iteration}/{name}", value, step)
        if step == 0:
            writer.add_custom_scalars(self._layout(losses))
        for tag, figure in task.figures().items():
            writer.add_figure(tag, figure, step, close=False)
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
            # Without a code, only a receiver with a canceller has more than one pass.
            f"{chart}_{name}": float(one.error_rate[row, : iteration + 1][-1])
            for chart, (row, iteration) in self._charts(losses).items()
            for name, one in [("learned", losses), (self.task.baseline, self.analytic)]
        }

    def _layout(self, losses: Losses) -> dict[str, Any]:
        """Put each learned curve and the baseline's into one chart."""
        charts = {chart: ["Multiline", [f"{chart}_.*"]] for chart in self._charts(losses)}
        variances = {
            f"iteration_{i}": ["Multiline", [f"prediction/iteration_{i}/.*_var"]]
            for i in range(len(losses.prediction))
        }
        return {"validation BER": charts, "feedback variance": variances}
