"""One `torchdfe eval` run: builds the sweep, saves it as it goes, and resumes or grows it."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchdfe.build import devices
from torchdfe.build.channels import build_any_channel, build_link
from torchdfe.build.links import build_constellation, esn0_values, title
from torchdfe.build.receivers import build_receivers, check_link, is_estimated
from torchdfe.ops.backend import backend_for, use_backend
from torchdfe.processes import is_first_process
from torchdfe.report.board import Board
from torchdfe.report.result import Result
from torchdfe.report.tables import write_csv
from torchdfe.runs.failures import FAILURES
from torchdfe.runs.folder import (
    ConflictError,
    choose_folder,
    claim_folder,
    identity,
    numbered_folder,
    pilots_of,
    stored_run,
)
from torchdfe.runs.growth import Growth
from torchdfe.runs.plan import Lowest, Plan, StopRule, as_points
from torchdfe.settings.eval import EvalSettings, SimulationSettings
from torchdfe.settings.groups import ReceiverSettings
from torchdfe.simulation.audio_trial import AudioTrial
from torchdfe.simulation.link_trial import LinkTrial
from torchdfe.simulation.sweep import Trial, run_sweep
from torchdfe.simulation.team import Team, team_of_srun

log = logging.getLogger("torchdfe")

_SAVE_SECONDS = 2.0
# These may differ between the commands that share a folder. Each curve keeps its own options.
_GROWING = {"receiver", "esn0", "ebn0", "snr", "max_blocks", "target_errors", "min_ber"}
_GROWING |= {"min_bler", "keep_failures", "batch_size"}
_GROWING |= ReceiverSettings().as_mapping().keys()


Watch = Callable[[float, str], None]
Loop = Callable[[Trial, Plan, Team], Iterator[tuple[float, str]]]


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
        # A receiver takes a batch in parts, but it is drawn whole.
        needed = devices.link_bytes(link) if device.type == "cpu" else 3 * devices.drawn_bytes(link)
        devices.fit_batch_size(needed, device, min(settings.batch_size, settings.max_blocks))
    return LinkTrial(link, receivers, settings.seed)


def sweep_device(settings: SimulationSettings, prefer_cpu: bool = False) -> torch.device:
    """Choose the device. Each kind draws its own blocks, so `auto` follows a stored run."""
    stored = stored_run(Path(settings.out).expanduser()).get("device") if settings.out else None
    prefer_cpu = prefer_cpu if stored is None else stored == "cpu"
    return devices.choose_device(settings, settings.devices, prefer_cpu=prefer_cpu)


class Sweep:
    """A trial and its plan, as the settings ask for them."""

    def __init__(self, settings: EvalSettings, device: torch.device) -> None:
        lowest = Lowest(settings.min_ber, settings.min_bler)
        stop = StopRule(settings.max_blocks, settings.target_errors, lowest)
        self.settings = settings
        self.trial: Trial
        builders: dict[str, Any]
        actual: dict[str, Any] = {"device": device.type, "backend": backend_for(device)}
        if settings.waveform:
            self.trial = audio = AudioTrial(settings)
            self.plan, builders = audio.plan(settings, stop), {"channel": [audio.paths]}
        else:
            self.trial = trial = build_trial(settings, device)
            batch_size = settings.batch_size or devices.default_batch_size(trial.link, device)
            self.plan = Plan(trial.block, esn0_values(settings, trial.link.frame), stop, batch_size)
            builders = {"modulation": [partial(build_constellation, settings.modulation)]}
            builders["channel"] = [partial(build_any_channel, settings)]
            actual |= pilots_of(settings, [trial.link.frame], trial.link.length)
        self.plan.failures.most = settings.keep_failures
        actual |= self.trial.identity()
        actual |= {"batch_size": settings.batch_size} if settings.batch_size else {}
        left_out = _GROWING | {"modulation"}  # a waveform has its own
        self.identity = identity("eval", settings, left_out, builders, **actual)

    def growth(self, folder: Path) -> Growth:
        return Growth(self.settings, self.trial.receivers, self.plan, folder)

    def open(self, folder: Path, plot: bool, stack: contextlib.ExitStack) -> "_Recorder":
        """Hold `folder` and take up its counts, until `stack` closes."""
        # The blocks depend on the batch size, so a stored run keeps its own.
        kept = stored_run(folder).get("batch_size")
        if not self.settings.batch_size and isinstance(kept, int) and kept > 0:
            self.plan.batch_size = kept
        self.identity.values["batch_size"] = self.plan.batch_size
        stack.enter_context(claim_folder(folder, self.identity))
        return stack.enter_context(contextlib.closing(_Recorder(self.growth(folder), plot)))

    def run(self, loop: Loop, team: Team, recorder: "_Recorder | None", watch: Watch) -> None:
        """Count with the team, whose first process has the `recorder`."""
        plan = self.plan
        stored = team.from_first((plan.tallies, plan.extra, plan.batch_size, plan.failures))
        if not recorder:
            plan.tallies, plan.extra, plan.batch_size, plan.failures = stored
        elif (batches := -(-plan.stop.max_blocks // plan.batch_size)) < team.size:
            log.warning(
                "only %d of %d processes get a batch; lower --batch-size", batches, team.size
            )
        self.trial.to(team.device)
        for progress in loop(self.trial, plan, team):
            if recorder:
                recorder.update()
                watch(*progress)
        for owed in plan.extra.values():
            owed.clear()


def evaluate(
    settings: EvalSettings,
    folder: Path | None = None,
    watch: Watch = lambda *_: None,
    plot: bool = True,
) -> Evaluation | None:
    """Run, resume or grow the sweep in `--out`. Other ranks return nothing.

    An experiment gives `folder` instead, and gets no rows but those that it asks for: where the
    folder holds others, as after a change of the recipe, a numbered one beside it serves.
    """
    device = sweep_device(settings, prefer_cpu=bool(settings.waveform))
    with use_backend(settings.backend), contextlib.ExitStack() as stack:
        sweep, recorder, team = Sweep(settings, device), None, team_of_srun(device)
        if is_first_process():
            recorder = sweep.open(_choose_folder(sweep, folder), plot, stack)
        sweep.run(run_sweep, team or Team(device, settings.devices), recorder, watch)
    if recorder and settings.keep_failures:
        _report_failures(sweep.plan, recorder.folder)
    return Evaluation(recorder.folder, recorder.rows) if recorder else None


def _choose_folder(sweep: Sweep, of_experiment: Path | None) -> Path:
    def check_related(candidate: Path) -> None:
        growth = sweep.growth(candidate)
        if growth.others and not growth.found:
            raise ConflictError("it holds only other receivers")

    def check_all_asked(candidate: Path) -> None:
        growth, snrs = sweep.growth(candidate), set(as_points(sweep.plan.esn0_db))
        if growth.others or any({*x.tallies, *x.owed} - snrs for x in growth.found.values()):
            raise ConflictError("it holds other receivers or SNRs")

    if of_experiment:
        return numbered_folder(of_experiment, sweep.identity, check_all_asked)
    return choose_folder(sweep.settings.out, sweep.identity, check_related)


def _report_failures(plan: Plan, folder: Path) -> None:
    if kept := sum(len(failed.block) for failed in plan.failures.points.values()):
        log.info("%s holds %d failed frames", folder / FAILURES, kept)
    else:
        log.info("No frame was kept, since none of those that this command counted has failed")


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
