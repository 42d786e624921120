"""Measured error rates that plot themselves."""

import io
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdfe.errors import InputError, check_count, check_number, choose, wrong_type
from torchdfe.report.crossing import Crossing, crossing
from torchdfe.report.names import choose_curves, legend_names
from torchdfe.report.result import Result, at_iteration, by_label
from torchdfe.settings.plot import AXES, METRICS
from torchdfe.settings.values import names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Measures the bound of a link, over the range of the rows that it is given.
NoISI = Callable[[Sequence[Result]], list[Result]]


class SweepResult:
    """What `sweep` measured. It prints as a table, and a notebook shows it as a plot.

    Attributes:
        rows: A named tuple for each receiver, SNR and iteration, with the columns of
            `results.csv`. `pandas.DataFrame(result.rows)` takes them.
    """

    def __init__(
        self, rows: Sequence[Result], title: str = "", *, no_isi: NoISI | None = None
    ) -> None:
        self.rows, self.title, self._no_isi = list(rows), title, no_isi
        if not self.rows:
            raise InputError("a SweepResult needs at least one row")

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        metric: str = "ber",
        axis: str = "esn0",
        iteration: int | None = None,
        curves: Sequence[str | int] | None = None,
        labels: Sequence[str] | Mapping[str, str] | None = None,
        size: tuple[float, float] | None = None,
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        bound: bool = False,
    ) -> "Figure":
        """Return a Matplotlib figure, and write it to `path` (.png, .pdf or .svg) if given.

        Args:
            metric: `"ber"` or `"bler"`.
            axis: `"esn0"` or `"ebn0"`.
            iteration: By default each curve's last, with its first one thinly.
            curves: Those to draw, in this order: their names, or their numbers from 1.
            labels: For the legend: one for each curve that is drawn, or some of them by name.
            size: Width and height in inches. One column of a paper is about (3.5, 3).
            xlim: The lowest and the highest SNR.
            ylim: The lowest and the highest error rate.
            bound: Also measure and draw the same link without interference; and for the BLER, the
                lower bound on maximum likelihood that `ml_errors` gives.
        """
        from torchdfe.report import ber_plot, style

        if path is not None and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"a plot's name must end in .png, .pdf or .svg, got {path}")
        own = by_label(self.rows)
        chosen = choose_curves(list(own), None if curves is None else _listed("curves", curves))
        rows = [row for label in chosen for row in own[label]]
        spans = (
            _span("size", size, 1, 50),
            _span("xlim", xlim, -1e3, 1e3),
            _span("ylim", ylim, 1e-30, 10),
        )
        view = ber_plot.View(*_view(metric, axis, iteration), *spans)
        if labels is not None:
            labels = dict(labels) if isinstance(labels, Mapping) else _listed("labels", labels)
        legend_names(chosen, labels)  # refuses them before the bound is measured
        if bound and self._no_isi is None:
            raise InputError(
                "the no-ISI bound needs one link: that of a sweep, or of a run's folder"
            )
        best = self._no_isi(rows) if bound and self._no_isi else []
        figure = ber_plot.error_rate_figure(rows, self.title, view, labels, best)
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


def _listed(name: str, values: Any) -> list[Any]:
    try:
        return list(names(values) if isinstance(values, str) else values)
    except TypeError:
        raise wrong_type(name, "a list", values) from None


def _span(name: str, pair: Any, low: float, high: float) -> tuple[float, float] | None:
    if pair is None:
        return None
    ends = [check_number(name, end, low, high) for end in _listed(name, pair)]
    if len(ends) != 2 or (name != "size" and ends[0] >= ends[1]):
        raise wrong_type(
            name, "a width and a height" if name == "size" else "two rising numbers", pair
        )
    return ends[0], ends[1]


def _prepared(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    return file
