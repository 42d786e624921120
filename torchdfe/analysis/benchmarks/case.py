"""The standard case: 8-PSK, Proakis C, the [7,5] code at rate 1/2, 4 iterations, float32."""

import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchdfe.analysis.benchmarks.timing import Measurement, agree, race
from torchdfe.analysis.benchmarks.workloads import ESN0_DB, Size
from torchdfe.ops.backend import backend_for, use_backend
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.runs.plan import Plan, StopRule
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.evaluation import build_trial
from torchdfe.simulation.link_trial import LinkTrial, draw_batch


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


@dataclass(frozen=True)
class Case:
    device: torch.device
    batch_size: int
    block_size: int
    seconds: float

    @property
    def fused(self) -> str:
        return backend_for(self.device)

    @property
    def size(self) -> Size:
        return Size(str(self.device), self.batch_size, self.block_size)

    def trial(self, **changes: Any) -> tuple[LinkTrial, Plan]:
        """Return one batch of the standard case as `torchdfe eval` builds it."""
        values = {"esn0": ESN0_DB, "batch_size": self.batch_size, "block_size": self.block_size}
        settings = EvalSettings.parse(values | changes)
        trial, blocks = build_trial(settings, self.device), settings.batch_size or 1
        trial.to(self.device)
        return trial, Plan(trial.block, settings.esn0 or (), StopRule(blocks), blocks)

    def receiving(self, **changes: Any) -> Callable[[], torch.Tensor]:
        """Return a call of the whole receiver, as a user makes it."""
        trial, plan = self.trial(**changes)
        sent = draw_batch(trial.link, plan.batch_size, plan.esn0_db[0], 0, 0)
        (receiver,) = trial.receivers.values()
        return torch.no_grad()(lambda: receiver(*arguments(receiver, sent)).llr)

    def against_definitions(
        self, work: str, call: Callable[[], Any], check: Callable[[Any, Any], bool] = agree
    ) -> Measurement:
        calls = {name: partial(on_backend, name, call) for name in ("torch", self.fused)}
        times = race(calls, self.seconds, check)
        return Measurement(work, self.fused, "torch", times[self.fused], times["torch"])

    def against_first(
        self, work: str, calls: dict[str, Callable[[], Any]], bits: int = 0
    ) -> Iterator[Measurement]:
        (first, reference), *others = race(calls, self.seconds).items()
        return (
            Measurement(work, name, first, value, reference, "s", bits) for name, value in others
        )


def on_backend(backend: str, call: Callable[[], Any]) -> Any:
    with use_backend(backend):
        return call()
