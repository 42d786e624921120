"""One `torchdfe eval` run: builds the sweep, saves it as it goes, and resumes or grows it."""

import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchdfe.build import devices
from torchdfe.build.channels import build_link
from torchdfe.build.links import esn0_values, title
from torchdfe.build.receivers import build_receivers, check_link, is_estimated
from torchdfe.ops.backend import backend_for, use_backend
from torchdfe.processes import is_first_process
from torchdfe.report.board import Board
from torchdfe.report.result import Result
from torchdfe.report.tables import write_csv
from torchdfe.runs.folder import (
    ConflictError,
    choose_folder,
    claim_folder,
    identity,
    numbered_folder,
    stored_run,
)
from torchdfe.runs.growth import Growth
from torchdfe.runs.plan import Plan, StopRule, as_points
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.groups import ReceiverSettings
from torchdfe.simulation.audio_trial import AudioTrial
from torchdfe.simulation.link_trial import LinkTrial, default_batch_size
from torchdfe.simulation.sweep import Trial, run_sweep
from torchdfe.simulation.team import Team, team_of_srun

log = logging.getLogger("torchdfe")

_SAVE_SECONDS = 2.0
# These may differ between the commands that share a folder. Each curve keeps its own options.
_GROWING = {"receiver", "esn0", "ebn0", "snr", "max_blocks", "target_errors", "min_ber"}
_GROWING |= ReceiverSettings().as_mapping().keys()


class Evaluation(NamedTuple):
    folder: Path
    rows: list[Result]  #: all that the folder holds


def build_trial(settings: EvalSettings, device: torch.device) -> LinkTrial:
    link = build_link(settings)
    estimated = is_estimated(settings, link.frame, link.length)
    receivers = build_receivers(settings.receiver, link.frame, settings, estimated)
    for receiver in receivers.values():  # refuses what is too large, before any file is made
        check_link(receiver, link, settings.channel)
        needed = devices.bytes_per_block(receiver, link.length)
        devices.fit_batch_size(needed, device, 1, "a batch of")
    if settings.batch_size:
        needed = devices.link_bytes(link)
        devices.fit_batch_size(needed, device, min(settings.batch_size, settings.max_blocks))
    return LinkTrial(link, receivers, settings.seed)


def _build_sweep(settings: EvalSettings, device: torch.device) -> tuple[Trial, Plan]:
    stop = StopRule(settings.max_blocks, settings.target_errors, settings.min_ber)
    if settings.waveform:
        audio = AudioTrial(settings)
        return audio, audio.plan(settings, stop)
    trial = build_trial(settings, device)
    batch_size = settings.batch_size or default_batch_size(trial.link, device)
    return trial, Plan(trial.block, esn0_values(settings, trial.link.frame), stop, batch_size)


def evaluate(
    settings: EvalSettings,
    folder: Path | None = None,
    watch: Callable[[float, str], None] = lambda *_: None,
    plot: bool = True,
) -> Evaluation | None:
    """Run, resume or grow the sweep in `--out`. Other ranks return nothing.

    An experiment gives `folder` instead, and gets no rows but those that it asks for: where the
    folder holds others, as after a change of the recipe, a numbered one beside it serves.
    """
    device = devices.choose_device(settings, settings.devices)
    trial, plan = _build_sweep(settings, device)
    with use_backend(settings.backend), contextlib.ExitStack() as stack:
        recorder, team = None, team_of_srun(device)
        if is_first_process():
            growth = _claim(settings, trial, plan, device, folder, stack)
            recorder = stack.enter_context(contextlib.closing(_Recorder(growth, plot)))
        team = team or Team(device, settings.devices)
        stored = team.from_first((plan.tallies, plan.extra, plan.batch_size))
        if not recorder:
            plan.tallies, plan.extra, plan.batch_size = stored
        elif (batches := -(-settings.max_blocks // plan.batch_size)) < team.size:
            log.warning(
                "only %d of %d processes get a batch; lower --batch-size", batches, team.size
            )
        trial.to(team.device)
        for progress in run_sweep(trial, plan, team):
            if recorder:
                recorder.update()
                watch(*progress)
        for owed in plan.extra.values():
            owed.clear()
    return Evaluation(recorder.folder, recorder.rows) if recorder else None


def _claim(
    settings: EvalSettings,
    trial: Trial,
    plan: Plan,
    device: torch.device,
    folder: Path | None,
    stack: contextlib.ExitStack,
) -> Growth:
    def check_related(candidate: Path) -> None:
        growth = Growth(settings, trial.receivers, plan, candidate)
        if growth.others and not growth.found:
            raise ConflictError("it holds only other receivers")

    def check_all_asked(candidate: Path) -> None:
        growth, snrs = (
            Growth(settings, trial.receivers, plan, candidate),
            set(as_points(plan.esn0_db)),
        )
        if growth.others or any({*x.tallies, *x.owed} - snrs for x in growth.found.values()):
            raise ConflictError("it holds other receivers or SNRs")

    run: dict[str, Any] = identity(
        "eval",
        settings,
        _GROWING | {"batch_size"},
        **trial.identity(),
        device=device.type,
        backend=backend_for(device),
        **({"batch_size": settings.batch_size} if settings.batch_size else {}),
    )
    if folder:
        folder = numbered_folder(folder, run, check_all_asked)
    else:
        folder = choose_folder(settings.out, run, check_related)
    # The blocks depend on the batch size, so a stored run keeps its own.
    kept = stored_run(folder).get("batch_size")
    if not settings.batch_size and isinstance(kept, int) and kept > 0:
        plan.batch_size = kept
    stack.enter_context(claim_folder(folder, run | {"batch_size": plan.batch_size}))
    return Growth(settings, trial.receivers, plan, folder)


class _Recorder:
    """Keeps the folder's files up with the sweep."""

    def __init__(self, growth: Growth, plot: bool) -> None:
        self.growth, self.folder, self.plot = growth, growth.folder, plot
        growth.begin()
        self.rows = growth.save()
        growth.config().save(self.folder / "config.yaml")
        self.axis = growth.settings.axis
        self.board = Board(self.folder / "tensorboard", afresh=True)
        self._due = 0.0

    def update(self) -> None:
        if time.monotonic() >= self._due:
            start = time.monotonic()
            self._save()
            # In a long sweep a save takes longer; it stays a small share of the time.
            self._due = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - start))

    def _save(self) -> None:
        self.rows = self.growth.save()
        write_csv(self.folder / "results.csv", self.rows, Result._fields)
        self.board.show(self.rows, self.axis)

    def close(self) -> None:
        self._save()
        self.board.close()
        if self.rows and self.plot:
            from torchdfe.report import ber_plot, style

            heading = title(self.growth.settings)
            figure = ber_plot.error_rate_figure(self.rows, heading, ber_plot.View(axis=self.axis))
            style.save(figure, self.folder / "ber.png")
