"""`torchdfe eval`."""

import itertools
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from torchdfe.settings.eval import EvalSettings as Settings

if TYPE_CHECKING:
    from torchdfe.report.result import Result
    from torchdfe.simulation.sweep import Sweep


def run(settings: Settings) -> None:
    from torchdfe.report.progress import progress_bar
    from torchdfe.simulation.evaluation import evaluate

    folder = Path(settings.out or "runs/eval").expanduser()
    with progress_bar("starting; a first run compiles the kernels") as show:
        rows = evaluate(settings, folder, lambda sweep, point: show(*_status(sweep, point)))
    if rows:
        _print(rows)
        logging.getLogger("torchdfe").info("Wrote results.csv and ber.png to %s", folder)


def _status(sweep: "Sweep", point: int) -> tuple[float, str]:
    name = (sweep.unfinished(point) or list(sweep.receivers))[0]
    tally, stop = sweep.tally(name, point), sweep.stop
    failed = tally.errors[-1].blocks if tally.errors else 0
    share = max(tally.blocks / stop.max_blocks, failed / (stop.target_errors or float("inf")))
    words = f"{name} at {sweep.esn0_db[point]:g} dB: {failed:,} of {tally.blocks:,} blocks wrong"
    return (point + min(share, 1)) / len(sweep.esn0_db), words


def _print(rows: list["Result"]) -> None:
    from torchdfe.report.tables import print_table

    last = max(row.iteration for row in rows)
    shown = sorted({0, min(1, last), last})
    lines = []
    for _, group in itertools.groupby(rows, lambda row: (row.receiver, row.esn0_db)):
        *_, end = passes = list(group)
        point = [end.receiver, f"{end.esn0_db:.2f}", f"{end.ebn0_db:.2f}", f"{end.blocks:,}"]
        rates = [f"{passes[i].ber:.2e}" for i in shown]
        lines.append([*point, *rates, f"{end.ber_low:.1e}..{end.ber_high:.1e}", f"{end.bler:.2e}"])
    header = ["receiver", "Es/N0", "Eb/N0", "blocks", *(f"BER {i}" for i in shown)]
    title = f"BER by iteration, and its 95 % interval and the BLER at iteration {last}"
    print_table(title, [*header, "interval", "BLER"], lines)
