"""The Lightning module that trains a receiver through its unrolled iterations."""

import math
import numbers
import warnings
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchdfe.calibration.learned_list_tuning import ListScales
from torchdfe.checks import value_checks
from torchdfe.equalizers.iv_dfe import IVDFE
from torchdfe.errors import InputError
from torchdfe.link.link import Transmission, random_stream
from torchdfe.prediction.neural_predictor import NeuralPredictor
from torchdfe.training.block_clipping import clip_each_block
from torchdfe.training.graphed_step import GraphedStep, Parts
from torchdfe.training.losses import measure_losses
from torchdfe.training.spsa import spsa_losses

MOSTLY = 0.5  # a share of floored blocks at which a predictor hardly counts
_WARM_UP = 0.05
# The fitted predictor has large weights, so the same step moves it much further.
_FITTED_RATE = 0.05
_MAX_SKIPS_IN_A_ROW = 50
_PROBES = 9  # the purpose of their random stream


class ReceiverTask(LightningModule):
    """Trains a receiver's parameters in place, with the loss and optimizer of `torchdfe train`.

    Its batches are `Transmission`s, such as those of `LinkData`. It logs `loss/total` and its
    parts, the learning rate, the gradient's norm, and in validation and test the loss, the BER and
    how well the feedback variance was predicted.
    A calibration of the list DFE, if nothing else trains with it, gets its gradients by trial. On
    a GPU, the forward and the backward pass are replayed as one CUDA graph.

    Args:
        receiver: A `TurboReceiver` with any equalizer, or another module that `sweep` takes.
        learning_rate: Adam's, at the peak of a cosine schedule over the Trainer's steps.
        variance_weight: The weight of the raw prediction's match to the measured feedback
            variance. Where the floor β holds, only this teaches a predictor.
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
        self._skips, self._totals, self._step = 0, list[Tensor](), GraphedStep()
        #: Whether all gradients so far were 0. None before the first step.
        self.is_stuck: bool | None = None
        names = ("learning_rate", "variance_weight", "block_clip")
        self.save_hyperparameters({name: getattr(self, name) for name in names})

    def training_step(self, sent: Transmission, *_: Any) -> Tensor:
        return self._loss(self.receiver, sent)

    def validation_step(self, sent: Transmission, *_: Any) -> None:
        self._score("validation", sent)

    def test_step(self, sent: Transmission, *_: Any) -> None:
        self._score("test", sent)

    def _score(self, stage: str, sent: Transmission) -> None:
        with value_checks(False):
            losses = measure_losses(self.receiver, sent)
        values = {
            f"{stage}/loss": losses.total(self.variance_weight),
            f"{stage}/ber": losses.error_rate[:, -1].mean(),
        }
        values |= {f"{stage}/{name}": x.mean() for name, x in losses.figures().items()}
        self.log_dict(values, batch_size=len(sent.bits), sync_dist=True)

    def _loss(self, receiver: nn.Module, sent: Transmission) -> Tensor:
        trained = [x for x in receiver.parameters() if x.requires_grad]
        lists = nn.ModuleList(x for x in receiver.modules() if isinstance(x, ListScales))
        probes, keys = None, (_PROBES, self.global_step, self.global_rank)
        if trained and set(trained) <= set(lists.parameters()):
            probes = random_stream(sent.samples.device, 0, *keys)
        sizes = self.variance_weight, self.block_clip
        return self._logged(self._step(self, _measure, receiver, sent, probes, *sizes))

    def _logged(self, parts: Parts) -> Tensor:
        """Log the parts of a step's loss, and return their `total`."""
        self._totals.append(parts["total"].detach())
        self.log_dict({f"loss/{name}": value for name, value in parts.items()}, batch_size=1)
        return parts["total"]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [x.grad for x in self.receiver.parameters() if x.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        # Lightning would copy a plain number to the device, and wait for that.
        rate = torch.full_like(norm, optimizer.param_groups[0]["lr"])
        self.log_dict({"step/gradient_norm": norm, "step/learning_rate": rate}, batch_size=1)
        values, self._totals = [norm.to(self.device), *self._totals], []
        size, *totals = torch.stack(values).tolist()  # the step's one wait
        is_bounded, are_finite = math.isfinite(size), map(math.isfinite, totals)
        self.is_stuck = size == 0 and self.is_stuck is not False
        if self.trainer.strategy.reduce_boolean_decision(not all(are_finite), all=False):
            raise self._diverged("the loss is not finite")
        # One block in which errors run away can overflow the gradient. That step is left out.
        if is_bounded:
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

    def on_train_end(self) -> None:
        self._step = GraphedStep()  # frees the graphs' memory
        self._advise()

    def _advise(self) -> None:
        floored = float(self.trainer.callback_metrics.get("validation/floored_share", 0))
        dfes = (x.predictor for x in self.receiver.modules() if isinstance(x, IVDFE))
        trained = {x for x in self.receiver.parameters() if x.requires_grad}
        if floored > MOSTLY and trained <= set(nn.ModuleList(dfes).parameters()):
            warnings.warn(
                f"the floor β hides the trained predictor in {floored:.0%} of the blocks; "
                "IVDFE(beta=0) uses it in all",
                stacklevel=2,
            )
        elif self.is_stuck:
            warnings.warn("no parameter has moved: the loss does not depend on any", stacklevel=2)

    def on_train_start(self) -> None:
        # A checkpoint brings the rate of its own schedule, which is 0 if that had ended.
        schedule = self.lr_schedulers()
        if isinstance(schedule, torch.optim.lr_scheduler.LambdaLR):
            groups = schedule.optimizer.param_groups
            for group, base, factor in zip(
                groups, schedule.base_lrs, schedule.lr_lambdas, strict=True
            ):
                group["lr"] = base * factor(schedule.last_epoch)


@value_checks(False)
def _measure(
    receiver: nn.Module,
    sent: Transmission,
    probes: torch.Generator | None,
    variance_weight: float,
    block_clip: float,
) -> Parts:
    if probes is None:
        with clip_each_block(receiver, block_clip / len(sent.bits)):
            losses = measure_losses(receiver, sent)
    else:
        losses = spsa_losses(receiver, sent, probes)
    total = losses.total(variance_weight)
    return {"total": total, "cross_entropy": losses.cross_entropy, "variance": losses.variance}


def _size(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and float(value) >= 0):
        raise InputError(f"{name} must be a number that is not negative, got {value!r}")
    return float(value)
