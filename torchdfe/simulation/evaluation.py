"""One `torchdfe eval` run: builds the sweep, saves it as it goes, and resumes it."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable
from pathlib import Path

import torch

from torchdfe.link.assembly import build_link, esn0_values, title, with_absolute_paths
from torchdfe.ops.backend import backend_for, use_backend
from torchdfe.processes import is_first_process
from torchdfe.receiver import devices
from torchdfe.receiver.catalog import build_receivers
from torchdfe.report.board import Board
from torchdfe.report.result import Result
from torchdfe.report.tables import write_csv
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.folder import claim_folder, digest, identity
from torchdfe.simulation.results import load_progress, results, save_progress
from torchdfe.simulation.sweep import StopRule, Sweep
from torchdfe.simulation.team import Team

_SAVE_SECONDS = 2.0

log = logging.getLogger("torchdfe")


def build_sweep(settings: EvalSettings, device: torch.device) -> Sweep:
    link = build_link(settings)
    receivers = build_receivers(settings.receiver, link.frame, settings)
    needs = [devices.bytes_per_block(one, link.channel.length) for one in receivers.values()]
    wanted = settings.batch_size and min(settings.batch_size, settings.max_blocks)
    fitting = devices.fit_batch_size(max(needs), device, wanted)
    return Sweep(
        link,
        receivers,
        esn0_values(settings, link.frame),
        StopRule(settings.max_blocks, settings.target_errors, settings.min_ber),
        settings.batch_size or fitting,
        settings.seed,
    )


def evaluate(
    settings: EvalSettings,
    folder: Path,
    watch: Callable[[Sweep, int], None] = lambda *_: None,
    plot: bool = True,
) -> list[Result]:
    """Run or resume the sweep, calling `watch` after each round. Other ranks return no rows."""
    settings = with_absolute_paths(settings)
    device = devices.choose_device(settings, settings.devices)
    sweep = build_sweep(settings, device)
    with use_backend(settings.backend), contextlib.ExitStack() as stack:
        recorder = None
        if is_first_process():
            stack.enter_context(_claim(settings, sweep, device, folder))
            recorder = stack.enter_context(
                contextlib.closing(_Recorder(settings, sweep, folder, plot))
            )
        team = Team(device, settings.devices)
        sweep.tallies = team.from_first(sweep.tallies)
        for module in (sweep.link, *sweep.receivers.values()):
            module.to(team.device)
        for point in sweep.run(team):
            if recorder:
                recorder.update()
                watch(sweep, point)
    return results(sweep) if recorder else []


def _claim(
    settings: EvalSettings, sweep: Sweep, device: torch.device, folder: Path
) -> contextlib.AbstractContextManager[None]:
    learned = sweep.receivers["iv-dfe-ep"].equalizer.tuning if settings.calibration else None
    run = identity(
        "eval",
        settings,
        receiver=sorted(sweep.receivers),
        channel=[digest(sweep.link.channel), sweep.link.channel.fading],
        modulation=digest(sweep.link.frame.constellation),
        calibration=digest(learned) if isinstance(learned, torch.nn.Module) else None,
        batch_size=sweep.batch_size,
        device=device.type,
        backend=backend_for(device),
    )
    repeatable = dataclasses.replace(settings, batch_size=sweep.batch_size)
    return claim_folder(folder, run, repeatable)


class _Recorder:
    """Keeps the folder's files up with the sweep."""

    def __init__(self, settings: EvalSettings, sweep: Sweep, folder: Path, plot: bool) -> None:
        self.settings, self.sweep, self.folder, self.plot = settings, sweep, folder, plot
        sweep.tallies = load_progress(folder / "progress.json")
        if sweep.tallies:
            log.info("Resuming the run in %s", folder)
        self.board = Board(folder)
        self.axis = "esn0_db" if settings.esn0 else "ebn0_db"
        self._logged: set[tuple[str, float, int]] = set()
        self._due = 0.0

    def update(self) -> None:
        if time.monotonic() >= self._due:
            start = time.monotonic()
            self._save()
            # In a long sweep a save takes longer; it stays a small share of the time.
            self._due = time.monotonic() + max(_SAVE_SECONDS, 20 * (time.monotonic() - start))

    def _save(self) -> list[Result]:
        save_progress(self.sweep.tallies, self.folder / "progress.json")
        rows = results(self.sweep)
        write_csv(self.folder / "results.csv", rows, Result._fields)
        for row in rows:
            key = row.receiver, row.esn0_db, row.iteration
            if row.complete and key not in self._logged:
                self._logged.add(key)
                for quantity in ("ber", "bler"):
                    snr, value = getattr(row, self.axis), getattr(row, quantity)
                    self.board.add(row.receiver, quantity, row.iteration, snr, value)
        return rows

    def close(self) -> None:
        rows = self._save()
        self.board.close()
        if rows and self.plot:
            from torchdfe.report import ber_plot, style

            figure = ber_plot.ber_figure(rows, title(self.settings), self.axis)
            style.save(figure, self.folder / "ber.png")
