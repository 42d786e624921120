"""The Lightning module that trains a calibration through the unrolled receiver."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchdfe.calibration.calibration import Calibration
from torchdfe.checks import value_checks
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.errors import InputError
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.settings.train import TrainSettings
from torchdfe.training.block_clipping import clip_each_block
from torchdfe.training.data import LEVELS, BlockSource
from torchdfe.training.losses import Losses, measure_losses

_WARM_UP = 0.05
# The fitted predictor has large weights, so the same step moves it much further.
_FITTED_RATE = 0.05
_MAX_SKIPS_IN_A_ROW = 50


class CalibrationTask(LightningModule):
    """Draws its own batches from `source`; the data loader only counts steps."""

    def __init__(self, settings: TrainSettings, source: BlockSource, fit: bool = True) -> None:
        super().__init__()
        self.settings, self.source = settings, source
        self.calibration = Calibration(
            source.constellations,
            settings.model,
            iterations=0 if source.frame(0).code is None else settings.iterations,
            self_iterations=settings.self_iterations,
            fit=fit,
        )
        self.learned, self.analytic = self._receivers(self.calibration), self._receivers(None)
        self.best_loss, self.best_weights = math.inf, self._weights()
        self._skips = 0

    def _receivers(self, calibration: Calibration | None) -> nn.ModuleList:
        receivers = nn.ModuleList()
        for frame in map(self.source.frame, range(len(self.source.frames))):
            equalizer = IVDFE(
                frame.constellation,
                calibration=calibration,
                self_iterations=self.settings.self_iterations,
            )
            receivers.append(TurboReceiver(frame, equalizer, iterations=self.settings.iterations))
        return receivers

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.calibration.state_dict().items()}

    def training_step(self, *_: Any) -> Tensor:
        index, sent = self.source.training_batch(self.global_step, self.global_rank)
        limit = self.settings.block_clip / self.settings.batch_size
        with value_checks(False), clip_each_block(self.calibration, limit):
            losses = measure_losses(self.learned[index], sent)  # type: ignore[arg-type]
        loss = losses.total(self.settings.variance_weight)
        if self.trainer.strategy.reduce_boolean_decision(not loss.isfinite(), all=False):
            raise self._diverged("the loss is not finite")
        parts = {"total": loss, "cross_entropy": losses.cross_entropy, "variance": losses.variance}
        self.log_dict({f"loss/{name}": value for name, value in parts.items()}, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [x.grad for x in self.calibration.parameters() if x.grad is not None]
        # One block in which errors run away can overflow the gradient. That step is left out.
        if nn.utils.get_total_norm(gradients).isfinite():
            self._skips = 0
            return
        optimizer.zero_grad()
        self._skips += 1
        if self._skips == _MAX_SKIPS_IN_A_ROW:
            raise self._diverged(f"the last {self._skips} gradients were not finite")

    def _diverged(self, cause: str) -> InputError:
        return InputError(
            f"training stopped at step {self.global_step}: {cause}. The last checkpoint is kept; "
            "try a lower --learning-rate with another --out"
        )

    def configure_optimizers(self) -> Any:
        steps, rate = self.settings.steps, self.settings.learning_rate
        named = dict(self.calibration.named_parameters())
        fitted = [named.pop(name) for name in list(named) if name.startswith("predictors.")]
        groups: list[dict[str, Any]] = [
            {"params": list(named.values())},
            {"params": fitted, "lr": _FITTED_RATE * rate},
        ]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.99))

        def factor(step: int) -> float:
            rise = min((step + 1) / (_WARM_UP * steps), 1.0)
            return rise * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @torch.no_grad()
    def evaluate(self, receivers: nn.ModuleList) -> Losses:
        """Return the mean losses on the validation set, and its BER [LEVELS, passes]."""
        results = []
        for index, sent in self.source.validation_batches():
            with value_checks(False):
                losses = measure_losses(receivers[index], sent)  # type: ignore[arg-type]
            by_level = losses.error_rate.unflatten(0, (-1, LEVELS)).mean(0)
            results.append(losses._replace(error_rate=by_level))
        return Losses(*(torch.stack(values).mean(0) for values in zip(*results, strict=True)))

    def keep_if_best(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best_loss, self.best_weights = loss, self._weights()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only the calibration: all else is rebuilt from the settings.
        checkpoint["state_dict"] = self.calibration.state_dict()
        checkpoint["best"] = {"loss": self.best_loss, "weights": self.best_weights}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.calibration.load_state_dict(checkpoint["state_dict"])
        checkpoint["state_dict"] = self.state_dict()
        self.best_loss, self.best_weights = (
            checkpoint["best"]["loss"],
            checkpoint["best"]["weights"],
        )
