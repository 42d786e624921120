"""The look of every plot: fit for a paper, and readable without colour."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchdfe.atomic import atomic_path
from torchdfe.errors import printable

# Okabe and Ito's palette, which most colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9"]
_MARKERS = "os^Dv*PX<>h"
_DASHES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]

ESN0 = "Es/N0 (dB)"


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Matplotlib's default is Type 3 fonts, which publishers reject.
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.4, 3.6), **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure, which needs no display, and its axes row by row."""
    figure = _Figure((size[0] * columns, size[1] * rows), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axis in axes:
        axis.grid(True, which="major", color="0.85", linewidth=0.6)
        axis.set_axisbelow(True)
    return figure, axes


def series(index: int, dash: int | None = None, **changes: Any) -> dict[str, Any]:
    """Return the style of curve `index`, which differs from the others in its marker too."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[(index if dash is None else dash) % len(_DASHES)],
        "markerfacecolor": "white",
        "markersize": 5,
        "linewidth": 1.3,
        **changes,
    }


def positive(values: Sequence[float]) -> np.ndarray:
    """Leave a gap on a log axis where no error was seen."""
    return np.where(np.asarray(values) > 0, values, np.nan)


def log_y(axis: Axes) -> None:
    """Use a log scale, unless nothing positive was drawn."""
    if any(np.isfinite(line.get_ydata()).any() for line in axis.lines):
        axis.set_yscale("log")


def literal(text: str) -> str:
    """Keep a user's dollar signs from starting a formula, and an underscore from hiding a label."""
    return " " * text.startswith("_") + printable(text).replace("$", r"\$")


def legend_below(figure: Figure, axes: Sequence[Axes], columns: int = 4, points: float = 9) -> None:
    entries: dict[str, Any] = {}
    for axis in axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=points,
        handlelength=2.5,
        columnspacing=1.2,
    )


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch)
