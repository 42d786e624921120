"""Measured error rates that plot themselves."""

import io
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchdfe.errors import InputError, check_count, choose
from torchdfe.report.crossing import Crossing, crossing
from torchdfe.report.result import Result, at_iteration, by_label
from torchdfe.settings.plot import AXES, METRICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SweepResult:
    """What `sweep` measured. It prints as a table, and a notebook shows it as a plot.

    Attributes:
        rows: A named tuple for each receiver, SNR and iteration, with the columns of
            `results.csv`. `pandas.DataFrame(result.rows)` takes them.
    """

    def __init__(self, rows: Sequence[Result], title: str = "") -> None:
        self.rows, self.title = list(rows), title
        if not self.rows:
            raise InputError("a SweepResult needs at least one row")

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        metric: str = "ber",
        axis: str = "esn0",
        iteration: int | None = None,
    ) -> "Figure":
        """Return a Matplotlib figure, and write it to `path` (.png, .pdf or .svg) if given.

        Args:
            metric: `"ber"` or `"bler"`.
            axis: `"esn0"` or `"ebn0"`.
            iteration: By default each curve's last, with its first one thinly.
        """
        from torchdfe.report import ber_plot, style

        if path is not None and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"a plot's name must end in .png, .pdf or .svg, got {path}")
        figure = ber_plot.error_rate_figure(self.rows, self.title, *_view(metric, axis, iteration))
        if path is not None:
            style.save(figure, _prepared(path))
        return figure

    def snr_at(
        self,
        target: float,
        *,
        metric: str = "ber",
        axis: str = "esn0",
        iteration: int | None = None,
    ) -> dict[str, Crossing]:
        """Return each curve's `(snr_db, low_db, high_db)` at an error rate; None where unknown."""
        if not (isinstance(target, numbers.Real) and 0 < target <= 1):
            raise InputError(f"target must be an error rate above 0, got {target!r}")
        metric, axis, iteration = _view(metric, axis, iteration)
        return {
            label: crossing(at_iteration(own, iteration), float(target), metric, axis)
            for label, own in by_label(self.rows).items()
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rows as CSV, which `torchdfe plot` reads."""
        from torchdfe.report.tables import write_csv

        write_csv(_prepared(path), self.rows, Result._fields)

    def __repr__(self) -> str:
        from torchdfe.report.summary import summary
        from torchdfe.report.tables import table_text

        return table_text(*summary(self.rows))

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.plot().savefig(picture, format="png")
        return picture.getvalue()


def _view(metric: str, axis: str, iteration: int | None) -> tuple[str, str, int | None]:
    chosen = None if iteration is None else check_count("iteration", iteration, 0)
    return choose("metric", metric, METRICS), choose("axis", axis, AXES), chosen


def _prepared(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    return file
