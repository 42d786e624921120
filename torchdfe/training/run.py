"""One training run, from settings to the file of a calibration or a canceller."""

import contextlib
import itertools
import logging
import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from torchdfe.build import devices
from torchdfe.build.links import with_absolute_paths
from torchdfe.build.receivers import build_canceller, check_link
from torchdfe.errors import InputError
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.ops.backend import use_backend
from torchdfe.processes import is_first_process, launched_processes
from torchdfe.runs.fingerprints import digest, fingerprint
from torchdfe.runs.folder import (
    ConflictError,
    choose_folder,
    claim_folder,
    fading_of,
    identity,
    pilots_of,
    stored_run,
)
from torchdfe.settings.base import flag
from torchdfe.settings.train import TrainSettings
from torchdfe.simulation.cluster import placement, quiet_lightning
from torchdfe.simulation.team import team_of_srun
from torchdfe.training.canceller_task import CancellerTask
from torchdfe.training.checkpoint import SafeCheckpointIO
from torchdfe.training.data import BlockSource
from torchdfe.training.memory import canceller_bytes, step_bytes
from torchdfe.training.monitor import CHECKPOINT, Monitor
from torchdfe.training.receiver_task import MOSTLY
from torchdfe.training.task import CalibrationTask, RunTask, receivers_of

_HARDLY, _RIGHT_DB, _HOPELESS = 0.99, 0.2, 0.2  # a ratio of losses, a prediction's error, a BER

log = logging.getLogger("torchdfe")


def train(settings: TrainSettings) -> None:
    """Train; or resume or continue from the folder's checkpoint."""
    settings = with_absolute_paths(settings)
    device = devices.choose_device(settings, settings.devices)
    source = BlockSource(settings)
    _check(settings, source, device)
    team_of_srun(device)
    nodes, processes = launched_processes() or (1, settings.devices)
    canceller = build_canceller(settings.canceller, source.constellations[0], settings)
    run = identity(
        "train",
        settings,
        {"steps"},
        source.builders,
        channel=source.channel and fingerprint(source.channel),
        fading=fading_of(source.channel),
        modulation=fingerprint(*source.constellations),
        canceller=canceller and digest(canceller),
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
    # Older records lack these, so the comparison of settings passes over them.
    for name in {"receiver", "beta", "canceller"} - stored_run(folder).keys():
        if getattr(settings, name) != getattr(TrainSettings, name):
            raise ConflictError(f"{folder} holds a run with a different {flag(name)}; change --out")
    if (done := SafeCheckpointIO().load_checkpoint(path)["global_step"]) > settings.steps:
        raise ConflictError(
            f"{folder} holds a run with a different --steps: it has taken {done:,} already; give "
            "at least as many, or change --out"
        )
    return path


def _report(task: RunTask) -> None:
    best, settings = task.best, task.settings
    if best.step == 0:
        log.warning("no step beat the start, so the %s %s. %s", task.kind, task.start, _cause(task))
        return
    kept = "an earlier step" if best.step is None else f"step {best.step}"
    start = "" if best.start is None else f", from {best.start:.4f} at the start"
    log.info("Kept %s (of %d): validation loss %.4f%s", kept, settings.steps, best.loss, start)
    if best.start and best.loss > _HARDLY * best.start:
        log.info("That is hardly lower. %s", _cause(task))
    if settings.model == "predictor" and (share := _figure(task, "floored_share")) > MOSTLY:
        log.warning("the floor hides the prediction in %.0f%% of blocks; lower --beta", 100 * share)


def _figure(task: RunTask, name: str) -> float:
    values = task.last.figures().get(name) if task.last else None
    return math.nan if values is None else float(values.mean())


def _cause(task: RunTask) -> str:
    """Say why a run has not moved."""
    settings, floored = task.settings, _figure(task, "floored_share")
    ber = task.reference.error_rate[:, -1] if task.reference else torch.tensor(math.nan)
    if not settings.learning_rate:
        return "The --learning-rate is 0"
    if settings.model == "beta" and not floored:
        return "β floors no block, so it has no gradient; raise --beta, or change the SNRs"
    if settings.model == "predictor" and floored > MOSTLY and not settings.variance_weight:
        return "Under the floor only --variance-weight gives a gradient; raise it, or lower --beta"
    if settings.model == "predictor" and (error := _figure(task, "error_db")) < _RIGHT_DB:
        return f"The prediction is within {error:.2f} dB here, which leaves little to learn"
    if not ber.any():
        return "The receiver makes no errors to learn from; lower the SNRs"
    if ber.min() > _HOPELESS:
        return "The receiver fails at all of these SNRs; raise them"
    return "Try more --steps, or another --learning-rate"


def _check(settings: TrainSettings, source: BlockSource, device: torch.device) -> None:
    if source.frame(0).code is None and settings.model == "beta":
        raise InputError("β applies only with a code; use --model predictor or full")
    if (settings.model == "canceller" or settings.canceller) and len(source.constellations) > 1:
        raise InputError("a canceller learns the points of one modulation; give only one")
    changing = source.estimated or isinstance(source.channel, ChangingChannel)
    receivers: Any = receivers_of(settings, source, None)
    check_link(receivers[0], source.links[0], settings.channel)  # type: ignore[arg-type]
    block_bytes = max(
        step_bytes(one, source.length, changing, device, settings.backend) for one in receivers
    )
    if settings.model == "canceller" or settings.canceller:
        block_bytes += canceller_bytes(receivers[0].frame.size, settings.iterations + 1)
    devices.fit_batch_size(block_bytes, device, settings.batch_size)


def _notes(settings: TrainSettings) -> dict[str, Any]:
    """Return what the model is trained for, without the paths of this machine."""
    notes = {
        name: x for name, x in settings.as_mapping().items() if x is not None and name != "out"
    }
    for name in {"channel", "modulation", "code", "canceller"} & notes.keys():
        notes[name] = Path(notes[name]).name
    return notes


def _strategy(nodes: int, processes: int) -> Any:
    if nodes * processes == 1:
        return "auto"
    # A step uses one modulation's parameters, and the buffers are constants.
    return DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
