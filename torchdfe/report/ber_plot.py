"""Error rates against SNR."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path

from torchdfe.report import style
from torchdfe.report.result import Result, at_iteration, by_label
from torchdfe.settings.plot import AXES

# A bar at the bound, and an arrow down from it.
_BOUND = MarkerStyle(
    Path(
        [(-0.45, 0), (0.45, 0), (0, 0), (0, -1), (-0.3, -0.6), (0, -1), (0.3, -0.6)],
        [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
    )
)
_BOUND_LOOK: dict[str, Any] = {
    "marker": _BOUND,
    "markersize": 18,
    "markerfacecolor": "none",
    "linestyle": "none",
}
_LEGEND_WIDTH = 84  # characters


def draw_curve(
    axis: Axes, rows: Sequence[Result], x: str = "esn0_db", metric: str = "ber", **look: Any
) -> None:
    """Draw `rows`, and the intervals of a labelled curve. Points with no errors are left out."""
    rates = style.positive([getattr(row, metric) for row in rows])
    axis.plot([getattr(row, x) for row in rows], rates, **look)
    seen = [row for row in rows if row.bit_errors]
    if "label" in look and seen:
        low, high = zip(*(row.interval(metric) for row in seen), strict=True)
        axis.vlines([getattr(row, x) for row in seen], low, high, look["color"], linewidth=0.7)


def log_scale(axis: Axes, rates: Sequence[float]) -> None:
    seen = [rate for rate in rates if rate]
    axis.set_ylim(min(seen, default=1e-5) / 3, min(max(seen, default=1) * 2, 1))
    axis.set_yscale("log")


def error_rate_figure(
    rows: Sequence[Result],
    title: str = "",
    metric: str = "ber",
    axis: str = "esn0",
    iteration: int | None = None,
) -> Figure:
    """Show each curve at `iteration`; by default at its last, with its first one thinly."""
    curves, x = by_label(rows), f"{axis}_db"
    for row in rows:
        row.snr(axis)  # refuses a row that lacks it
    columns = min(max(_LEGEND_WIDTH // (max(map(len, curves)) + 22), 1), 3)
    figure, (panel,) = style.panels(size=(6.4, 4.7 + 0.2 * (len(curves) + 2) / columns))
    rates, any_thin, any_bound = [], False, False
    for index, (label, own) in enumerate(curves.items()):
        main, look = at_iteration(own, iteration), style.series(index, dash=0)
        iterated = any(row.iteration for row in own)
        name = style.literal(label) + f", iteration {main[0].iteration}" * iterated
        draw_curve(panel, main, x, metric, **look, label=name)
        first = at_iteration(own, 0) if iterated and iteration is None else []
        thin = style.series(index, dash=3, linewidth=0.9, markersize=3.5)
        draw_curve(panel, first, x, metric, **thin)
        clean = [row for row in main if not row.bit_errors]
        bounds = [row.interval(metric)[1] for row in clean]
        panel.plot([row.snr(axis) for row in clean], bounds, color=look["color"], **_BOUND_LOOK)
        rates += bounds + [getattr(row, metric) for row in (*main, *first)]
        any_thin, any_bound = any_thin or bool(first), any_bound or bool(clean)
    if any_thin:
        panel.plot([], [], ":", color="0.3", label="iteration 0")
    if any_bound:
        look = _BOUND_LOOK | {"markersize": 12}
        panel.plot([], [], color="0.3", **look, label="no errors: upper bound")
    log_scale(panel, rates)
    panel.set_xlabel(f"{AXES[axis]} (dB)")
    panel.set_ylabel("bit error rate" if metric == "ber" else "block error rate")
    panel.set_title(style.literal(title), fontsize=10, wrap=True)
    style.legend_below(figure, [panel], columns)
    return figure
