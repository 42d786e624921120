"""`torchdfe rates`."""

import logging

from torchdfe.settings.analysis import RatesSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.analysis.study import Study, rates_figure
    from torchdfe.build.links import title
    from torchdfe.ops.backend import use_backend
    from torchdfe.report import style
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.tables import print_table, write_csv
    from torchdfe.runs.folder import claim_output

    study = Study(settings)
    with claim_output("rates", settings) as folder, use_backend(settings.backend):
        with progress_bar("measuring") as show:
            rows = study.rates(settings, show)
        write_csv(folder / "rates.csv", rows)
        rows = study.labelled(rows)
        style.save(rates_figure(rows, title(settings)), folder / "rates.png")
    lines = [
        [
            row.name,
            *(
                "" if x is None else format(x, form)
                for x, form in zip(row[1:], (".2f", ".3f", ".3f", ".2e"), strict=True)
            ),
        ]
        for row in rows
    ]
    print_table("Bits a symbol", ["", "Es/N0", "rate", "without iterations", "BER"], lines)
    logging.getLogger("torchdfe").info("Wrote rates.csv and rates.png to %s", folder)
