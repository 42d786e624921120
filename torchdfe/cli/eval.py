"""`torchdfe eval`."""

import logging

from torchdfe.settings.eval import EvalSettings as Settings

log = logging.getLogger("torchdfe")


def run(settings: Settings) -> None:
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.summary import summary
    from torchdfe.report.tables import print_table
    from torchdfe.simulation.evaluation import evaluate

    with progress_bar("starting; a first run compiles the kernels") as show:
        done = evaluate(settings, watch=show)
    if done:
        print_table(*summary(done.rows))
        log.info("Wrote results.csv and ber.png to %s", done.folder)
