"""`torchdfe reproduce`."""

import importlib
import logging
import time
from pathlib import Path

from torchdfe.analysis.experiments import recipe
from torchdfe.errors import InputError
from torchdfe.settings.analysis import ReproduceSettings as Settings
from torchdfe.settings.values import switch

KINDS = {
    "prediction-error": ("prediction_error", "run"),
    "fixed-points": ("fixed_points", "run"),
    "ber": ("error_rates", "against_snr"),
    "ber-by-iteration": ("error_rates", "against_iterations"),
    "hf-table": ("hf_table", "run"),
    "ldpc": ("ldpc_record", "run"),
    "rates": ("achievable", "run"),
    "complexity": ("complexity", "run"),
    "trade-off": ("trade_off", "run"),
}


def run(settings: Settings) -> None:
    from torchdfe.report.tables import print_table

    paths = [recipe.find(name) for name in settings.experiments] or recipe.shipped().values()
    recipes = {path.stem: recipe.load(path, list(KINDS)) for path in paths}
    if settings.list:
        lines = [[name, str(one.get("title", ""))] for name, one in recipes.items()]
        print_table("Experiments", ["name", "title"], lines)
        return

    if not settings.experiments:
        recipes = {
            name: one for name, one in recipes.items() if not switch(one.get("on_request", False))
        }

    files = {key: path for key in ("matrix", "published") if (path := getattr(settings, key))}
    if files and not any(one["kind"] == "ldpc" for one in recipes.values()):
        raise InputError("--matrix and --published apply only to `torchdfe reproduce ldpc`")

    from torchdfe.build.devices import choose_device
    from torchdfe.ops.backend import use_backend
    from torchdfe.report import style
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.tables import write_csv

    choose_device(settings)
    folder, effort = Path(settings.out).expanduser(), "full" if settings.full else "quick"
    folder.mkdir(parents=True, exist_ok=True)
    compute = {"backend": settings.backend, "device": settings.device}
    for name, values in recipes.items():
        start, (module, function) = time.monotonic(), KINDS[values["kind"]]
        experiment = getattr(importlib.import_module(f"{recipe.__package__}.{module}"), function)
        with progress_bar(name) as show, use_backend(settings.backend):
            outcome = experiment(recipe.Job(name, values, effort, compute, folder, show, files))
        write_csv(folder / f"{name}.csv", outcome.rows)
        style.save(outcome.figure, folder / f"{name}.png")
        print_table(f"{name}: {outcome.caption}", outcome.summary[0], outcome.summary[1:])
        seconds = time.monotonic() - start
        logging.getLogger("torchdfe").info(
            "Wrote %s.csv and .png in %.0f s", folder / name, seconds
        )
