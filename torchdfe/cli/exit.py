"""`torchdfe exit`."""

import logging

from torchdfe.settings.analysis import ExitSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.analysis.study import Study, exit_figure
    from torchdfe.build.links import title
    from torchdfe.ops.backend import use_backend
    from torchdfe.report import style
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.tables import print_table, write_csv
    from torchdfe.runs.folder import claim_output

    study = Study(settings)
    with claim_output("exit", settings) as folder, use_backend(settings.backend):
        with progress_bar("measuring") as show:
            rows = study.exit_points(show)
        write_csv(folder / "exit.csv", rows)
        rows = study.labelled(rows)
        style.save(exit_figure(rows, title(settings)), folder / "exit.png")
    ends: dict[tuple[str, ...], list[float]] = {}
    for row in rows:
        snr = "" if row.esn0_db is None else f"{row.esn0_db:.2f}"
        ends.setdefault((row.name, row.kind, snr), []).append(row.extrinsic)
    lines = [[*key, f"{values[0]:.3f}", f"{values[-1]:.3f}"] for key, values in ends.items()]
    print_table("Extrinsic information", ["", "", "Es/N0", "first", "last"], lines)
    logging.getLogger("torchdfe").info("Wrote exit.csv and exit.png to %s", folder)
