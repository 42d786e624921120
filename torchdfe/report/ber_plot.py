"""Error rates against SNR."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from torchdfe.report import style
from torchdfe.report.names import legend_names
from torchdfe.report.result import Result, at_iteration, by_label, ml_bound
from torchdfe.settings.plot import AXES

_WIDTH, _COLUMN = 6.4, 4.5  # inches: the default, and the most that counts as one column
_STRIP_ROW = 0.032  # of the axes' height, for one curve's points without errors

Span = tuple[float, float]


class View(NamedTuple):
    """What a figure shows, and how large."""

    metric: str = "ber"
    axis: str = "esn0"
    iteration: int | None = None  #: by default each curve's last, with its first one thinly
    size: Span | None = None
    xlim: Span | None = None
    ylim: Span | None = None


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
    rows: Sequence[Result], title: str, view: View, labels: Any = None, bound: Sequence[Result] = ()
) -> Figure:
    """Draw each label's rows as a curve; and in grey `bound`, with that of ML for the BLER."""
    curves, x, metric = by_label(rows), f"{view.axis}_db", view.metric
    for row in rows:
        row.snr(view.axis)  # refuses a row that lacks it
    shown = [at_iteration(own, view.iteration) for own in curves.values()]
    names, reached = legend_names(list(curves), labels), {own[0].iteration for own in shown}
    if len(reached) > 1 and labels is None:
        names = [
            f"{name}, iteration {own[0].iteration}" for name, own in zip(names, shown, strict=True)
        ]
    width = view.size[0] if view.size else _WIDTH
    points = 7.5 if width < _COLUMN else 9.5
    columns = min(max(int(125 * width / points) // (max(map(len, names)) + 7), 1), 3)
    figure, (panel,) = style.panels(
        size=view.size or (width, 4.7 + 0.2 * (len(names) + 2) / columns)
    )

    drawn, thin = list[Result](), False
    for index, (name, own, main) in enumerate(zip(names, curves.values(), shown, strict=True)):
        look = style.series(index, dash=0, markersize=points / 1.9, linewidth=points / 7.3)
        draw_curve(panel, main, x, metric, **look, label=style.literal(name))
        first = at_iteration(own, 0) if main[0].iteration and view.iteration is None else []
        draw_curve(
            panel, first, x, metric, **look | {"linestyle": ":", "linewidth": 0.9, "marker": ""}
        )
        drawn, thin = [*drawn, *main, *first], thin or bool(first)
    if thin:
        panel.plot([], [], ":", color="0.3", label="before iterating")
    if bound:
        draw_curve(
            panel,
            at_iteration(bound, None),
            x,
            metric,
            color="0.45",
            linestyle="--",
            label="no ISI",
        )
        if metric == "bler" and (best := ml_bound(rows)):
            look = {"color": "0.45", "linestyle": "-.", "marker": "."}
            draw_curve(panel, best, x, metric, **look, label="ML bound")
    log_scale(panel, [getattr(row, metric) for row in drawn])
    _mark_no_errors(panel, shown, x, points)
    panel.set(**{key: span for key in ("xlim", "ylim") if (span := getattr(view, key))})

    after = f" at iteration {max(reached)}" if len(reached) == 1 and any(reached) else ""
    panel.set_xlabel(f"{AXES[view.axis]} (dB)", fontsize=points + 0.5)
    panel.set_ylabel(metric.upper() + after, fontsize=points + 0.5)
    panel.tick_params(which="both", labelsize=points)
    panel.set_title(style.literal(title), fontsize=points + 0.5, wrap=True)
    style.legend_below(figure, [panel], columns, points)
    return figure


def _mark_no_errors(panel: Axes, curves: list[list[Result]], x: str, points: float) -> None:
    """Give points without errors a strip below all rates, with a row for each curve.

    Their upper bounds depend only on the number of blocks, and would pass for error rates.
    """
    clean = {
        i: [getattr(row, x) for row in own if not row.bit_errors] for i, own in enumerate(curves)
    }
    clean = {index: snrs for index, snrs in clean.items() if snrs}
    if not clean:
        return
    height, (low, high) = min(_STRIP_ROW * (len(clean) + 1), 0.3), panel.get_ylim()
    panel.set_ylim(low * (low / high) ** (height / (1 - height)), high)
    panel.add_patch(
        Rectangle((0, 0), 1, height, transform=panel.transAxes, color="0.93", zorder=1.6)
    )
    panel.text(
        0.01,
        height / 2,
        "no errors",
        transform=panel.transAxes,
        va="center",
        size=points - 1,
        color="0.3",
    )
    for row, (index, snrs) in enumerate(clean.items(), 1):
        look = style.series(index, linestyle="none", markersize=points / 2.2)
        places = [height * (1 - row / (len(clean) + 1))] * len(snrs)
        panel.plot(snrs, places, transform=panel.get_xaxis_transform(), scaley=False, **look)
