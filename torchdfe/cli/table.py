"""`torchdfe table`."""

import logging

from torchdfe.settings.table import TableSettings as Settings


def run(settings: Settings) -> None:
    from torchdfe.report.progress import progress_bar
    from torchdfe.report.tables import print_table
    from torchdfe.simulation.tabulation import tabulate

    with progress_bar("starting; a first run compiles the kernels") as show:
        table = tabulate(settings, show)
    if table:
        print_table(*table.summary())
        logging.getLogger("torchdfe").info("Wrote table.csv and table.png to %s", table.folder)
