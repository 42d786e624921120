"""The Lightning module that trains a receiver through its unrolled iterations."""

import math
import numbers
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchdfe.calibration.learned_list_tuning import ListScales
from torchdfe.checks import value_checks
from torchdfe.errors import InputError
from torchdfe.link.link import Transmission, random_stream
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.training.block_clipping import clip_each_block
from torchdfe.training.losses import Losses, measure_losses
from torchdfe.training.spsa import spsa_losses

_WARM_UP = 0.05
# The fitted predictor has large weights, so the same step moves it much further.
_FITTED_RATE = 0.05
_MAX_SKIPS_IN_A_ROW = 50
_PROBES = 9  # the purpose of their random stream


class ReceiverTask(LightningModule):
    """Trains a receiver's parameters in place, with the loss and optimizer of `torchdfe train`.

    Its batches are `Transmission`s, such as those of `LinkData`. It logs `loss/total` and its
    parts, `validation/loss` and `validation/ber`. A calibration of the list DFE, if nothing else
    trains with it, gets its gradients by trial.

    Args:
        receiver: A `TurboReceiver` with any equalizer, or another module that `sweep` takes.
        learning_rate: Adam's, at the peak of a cosine schedule over the Trainer's steps.
        variance_weight: The weight of the match to the measured feedback variance, where the
            equalizer reports one.
        block_clip: The largest pull of one block on a `Calibration` or a `NeuralPredictor`.
    """

    def __init__(
        self,
        receiver: nn.Module,
        *,
        learning_rate: float = 0.01,
        variance_weight: float = 0.01,
        block_clip: float = 0.7,
    ) -> None:
        super().__init__()
        if not isinstance(receiver, nn.Module):
            raise InputError(f"receiver must be an nn.Module, got {type(receiver).__name__}")
        if not any(parameter.requires_grad for parameter in receiver.parameters()):
            raise InputError(
                "the receiver has no parameter to train; a loaded Calibration is frozen until "
                "you call its requires_grad_()"
            )
        self.receiver = receiver
        self.learning_rate = _size("learning_rate", learning_rate)
        self.variance_weight = _size("variance_weight", variance_weight)
        self.block_clip = _size("block_clip", block_clip)
        self._skips = 0

    def training_step(self, sent: Transmission, *_: Any) -> Tensor:
        return self._loss(self.receiver, sent)

    def validation_step(self, sent: Transmission, *_: Any) -> None:
        with value_checks(False):
            losses = measure_losses(self.receiver, sent)
        values = {
            "validation/loss": losses.total(self.variance_weight),
            "validation/ber": losses.error_rate[:, -1].mean(),
        }
        self.log_dict(values, batch_size=len(sent.bits), sync_dist=True)

    def _measure(self, receiver: nn.Module, sent: Transmission) -> Losses:
        trained = [x for x in receiver.parameters() if x.requires_grad]
        lists = nn.ModuleList(x for x in receiver.modules() if isinstance(x, ListScales))
        if trained and set(trained) <= set(lists.parameters()):
            keys = _PROBES, self.global_step, self.global_rank
            return spsa_losses(receiver, sent, random_stream(sent.samples.device, 0, *keys))
        with clip_each_block(self.receiver, self.block_clip / len(sent.bits)):
            return measure_losses(receiver, sent)

    def _loss(self, receiver: nn.Module, sent: Transmission) -> Tensor:
        with value_checks(False):
            losses = self._measure(receiver, sent)
        total = losses.total(self.variance_weight)
        return self._logged(
            total=total, cross_entropy=losses.cross_entropy, variance=losses.variance
        )

    def _logged(self, **parts: Tensor) -> Tensor:
        """Log the parts of a step's loss, and return their `total`."""
        if self.trainer.strategy.reduce_boolean_decision(not parts["total"].isfinite(), all=False):
            raise self._diverged("the loss is not finite")
        self.log_dict({f"loss/{name}": value for name, value in parts.items()}, batch_size=1)
        return parts["total"]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [x.grad for x in self.receiver.parameters() if x.grad is not None]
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
            f"training stopped at step {self.global_step}: {cause}; try a lower learning_rate"
        )

    def configure_optimizers(self) -> Any:
        if any(x.dtype == torch.float16 and x.requires_grad for x in self.receiver.parameters()):
            raise InputError(
                'Adam cannot train weights in float16, as under precision="16-true": its squared '
                'gradients underflow; use "32-true" or "bf16-mixed"'
            )
        steps, rate = self.trainer.estimated_stepping_batches, self.learning_rate
        tables = [part for part in self.receiver.modules() if isinstance(part, NeuralPredictor)]
        fitted = dict.fromkeys(nn.ModuleList(tables).parameters())
        groups: list[dict[str, Any]] = [
            {"params": [x for x in self.receiver.parameters() if x not in fitted]},
            {"params": list(fitted), "lr": _FITTED_RATE * rate},
        ]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.99))

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:  # a Trainer that sets no end
                return 1.0
            rise = min((step + 1) / (_WARM_UP * steps), 1.0)
            return rise * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        # A checkpoint brings the rate of its own schedule, which is 0 if that had ended.
        schedule = self.lr_schedulers()
        if isinstance(schedule, torch.optim.lr_scheduler.LambdaLR):
            groups = schedule.optimizer.param_groups
            for group, base, factor in zip(
                groups, schedule.base_lrs, schedule.lr_lambdas, strict=True
            ):
                group["lr"] = base * factor(schedule.last_epoch)


def _size(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and float(value) >= 0):
        raise InputError(f"{name} must be a number that is not negative, got {value!r}")
    return float(value)
