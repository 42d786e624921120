"""One training run, from settings to the file of a calibration or a canceller."""

import contextlib
import itertools
import logging
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from torchdfe.build import devices
from torchdfe.build.links import with_absolute_paths
from torchdfe.build.receivers import check_link
from torchdfe.errors import InputError
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.ops.backend import use_backend
from torchdfe.processes import is_first_process, launched_processes
from torchdfe.runs.fingerprints import fingerprint
from torchdfe.runs.folder import (
    ConflictError,
    choose_folder,
    claim_folder,
    fading_of,
    identity,
    pilots_of,
    stored_run,
)
from torchdfe.settings.train import TrainSettings
from torchdfe.simulation.cluster import placement, quiet_lightning
from torchdfe.simulation.team import team_of_srun
from torchdfe.training.canceller_task import CancellerTask
from torchdfe.training.checkpoint import SafeCheckpointIO
from torchdfe.training.data import BlockSource
from torchdfe.training.memory import canceller_bytes, step_bytes
from torchdfe.training.monitor import CHECKPOINT, Monitor
from torchdfe.training.task import CalibrationTask, RunTask, receivers_of

log = logging.getLogger("torchdfe")


def train(settings: TrainSettings) -> None:
    """Train; or resume or continue from the folder's checkpoint."""
    settings = with_absolute_paths(settings)
    device = devices.choose_device(settings, settings.devices)
    source = BlockSource(settings)
    _check(settings, source, device)
    team_of_srun(device)
    nodes, processes = launched_processes() or (1, settings.devices)
    run = identity(
        "train",
        settings,
        {"steps"},
        source.builders,
        channel=source.channel and fingerprint(source.channel),
        fading=fading_of(source.channel),
        modulation=fingerprint(*source.constellations),
        devices=nodes * processes,
        **pilots_of(settings, source.frames, source.length),
    )
    folder = choose_folder(settings.out, run, lambda one: _checkpoint(one, settings))
    with contextlib.ExitStack() as stack:
        if is_first_process():
            stack.enter_context(claim_folder(folder, run))
        stack.enter_context(quiet_lightning())
        stack.enter_context(use_backend(settings.backend))
        checkpoint = _checkpoint(folder, settings)
        if is_first_process():
            settings.save(folder / "config.yaml")
        if checkpoint:
            log.info("Resuming from %s", checkpoint)
        task: Any
        if settings.model == "canceller":
            task = CancellerTask(settings, source)
        else:
            task = CalibrationTask(settings, source, fit=checkpoint is None)
        task.receiver.trained_for = _notes(settings)
        task.save_hyperparameters(_notes(settings))
        placed = placement(device, processes)
        placed["plugins"].append(SafeCheckpointIO())
        trainer = Trainer(
            **placed,
            strategy=_strategy(nodes, processes),
            max_steps=settings.steps,
            max_epochs=-1,
            gradient_clip_val=settings.clip,
            logger=TensorBoardLogger(
                folder, name="", version="tensorboard", default_hp_metric=False
            ),
            log_every_n_steps=min(10, settings.validate_every),
            callbacks=[Monitor(task, folder)],
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(task, itertools.count(), ckpt_path=checkpoint)
    if is_first_process():
        _report(task)
        log.info("The %s is in %s", task.kind, folder / task.file)


def _checkpoint(folder: Path, settings: TrainSettings) -> Path | None:
    """Return the checkpoint to go on from, if there is one."""
    if not (path := folder / CHECKPOINT).exists():
        return None
    # Older records name no receiver, so the comparison of settings passes over it.
    if stored_run(folder).get("receiver", TrainSettings.receiver) != settings.receiver:
        raise ConflictError(f"{folder} holds a run with a different --receiver; change --out")
    if (done := SafeCheckpointIO().load_checkpoint(path)["global_step"]) > settings.steps:
        raise ConflictError(
            f"{folder} holds a run with a different --steps: it has taken {done:,} already; give "
            "at least as many, or change --out"
        )
    return path


def _report(task: RunTask) -> None:
    best, steps = task.best, task.settings.steps
    if best.step == 0:
        log.warning(
            "no step beat the start, so the %s %s. Try more --steps, a lower --learning-rate, or "
            "SNRs at which the receiver makes some errors",
            *(task.kind, task.start),
        )
        return
    kept = "an earlier step" if best.step is None else f"step {best.step}"
    start = "" if best.start is None else f", from {best.start:.4f} at the start"
    log.info("Kept %s (of %d): validation loss %.4f%s", kept, steps, best.loss, start)


def _check(settings: TrainSettings, source: BlockSource, device: torch.device) -> None:
    if source.frame(0).code is None and settings.model == "beta":
        raise InputError("β applies only with a code; use --model predictor or full")
    if settings.model == "canceller" and len(source.constellations) > 1:
        raise InputError("a canceller learns the points of one modulation; give only one")
    changing = source.estimated or isinstance(source.channel, ChangingChannel)
    receivers: Any = receivers_of(settings, source, None)
    check_link(receivers[0], source.links[0], settings.channel)  # type: ignore[arg-type]
    block_bytes = max(
        step_bytes(one, source.length, changing, device, settings.backend) for one in receivers
    )
    if settings.model == "canceller":
        block_bytes += canceller_bytes(receivers[0].frame.size, settings.iterations + 1)
    devices.fit_batch_size(block_bytes, device, settings.batch_size)


def _notes(settings: TrainSettings) -> dict[str, Any]:
    """Return what the model is trained for, without the paths of this machine."""
    notes = {
        name: x for name, x in settings.as_mapping().items() if x is not None and name != "out"
    }
    for name in ("channel", "modulation", "code"):
        notes[name] = Path(notes[name]).name
    return notes


def _strategy(nodes: int, processes: int) -> Any:
    if nodes * processes == 1:
        return "auto"
    # A step uses one modulation's parameters, and the buffers are constants.
    return DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
