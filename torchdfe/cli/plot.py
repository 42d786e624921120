"""`torchdfe plot`."""

import logging
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from torchdfe.settings.plot import AXES
from torchdfe.settings.plot import PlotSettings as Settings

if TYPE_CHECKING:
    from torchdfe.report.stored import Run
    from torchdfe.report.sweep_result import NoISI


def run(settings: Settings) -> None:
    from torchdfe.report.names import choose_curves
    from torchdfe.report.stored import read_runs
    from torchdfe.report.sweep_result import SweepResult
    from torchdfe.report.tables import print_table

    runs = read_runs(settings.runs)
    titles = {_title(one) for one in runs}
    uses = Counter(label for one in runs for label in {row.label for row in one.rows})
    # A curve needs its run's name unless all share one link, and no label occurs twice.
    apart = len(titles) > 1 or max(uses.values()) > 1
    rows = [
        row._replace(label=f"{one.name}: {row.label}") if apart else row
        for one in runs
        for row in one.rows
    ]
    no_isi = _no_isi(runs[0]) if settings.bound and len(titles) == 1 else None
    title = next(iter(titles)) if len(titles) == 1 else ""
    result = SweepResult(rows, title if settings.title is None else settings.title, no_isi=no_isi)
    view = {key: getattr(settings, key) for key in ("metric", "axis", "iteration")}
    look = {
        key: getattr(settings, key) for key in ("curves", "labels", "size", "xlim", "ylim", "bound")
    }
    result.plot(Path(settings.out).expanduser(), **view, **look)
    crossings = result.snr_at(settings.target, **view)
    crossings = {
        label: crossings[label] for label in choose_curves(list(crossings), settings.curves)
    }
    axis = AXES[settings.axis]
    print_table(
        f"{axis} in dB for a {settings.metric.upper()} of {settings.target:g}",
        ["curve", axis, "95 % interval"],
        [[label, *crossing.cells()] for label, crossing in crossings.items()],
    )
    logging.getLogger("torchdfe").info("Wrote %s", settings.out)


def _title(one: "Run") -> str:
    from torchdfe.build.links import title

    return title(one.settings) if one.settings else ""


def _no_isi(one: "Run") -> "NoISI | None":
    from torchdfe.build.channels import build_link
    from torchdfe.simulation.no_isi import no_isi_rows

    if one.settings is None or one.settings.waveform:
        return None
    return partial(no_isi_rows, build_link(one.settings))
