"""The plot of `torchdfe compare`."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from torchdfe.analysis.comparison import Prediction
from torchdfe.report import style

_LINES = {"raw": ("raw_var", 2), "used": ("predicted_var", 1), "measured": ("measured_var", 0)}


def comparison_figure(rows: Sequence[Prediction], title: str, metric: str) -> Figure:
    """Show the variances at the first, the second and the last iteration, then the error rate."""
    last = max(row.iteration for row in rows)
    shown = [] if rows[0].raw_var is None else sorted({0, min(1, last), last})
    figure, axes = style.panels(1, len(shown) + 1, size=(3.3 if shown else 6, 4.2))
    for index, name in enumerate(dict.fromkeys(row.predictor for row in rows)):
        curves = [row for row in rows if row.predictor == name]
        for axis, iteration in zip(axes, [*shown, last], strict=True):
            own = [row for row in curves if row.iteration == min(iteration, curves[-1].iteration)]
            lines = {"measured": (metric, 0)} if axis is axes[-1] else _LINES
            for word, (field, dash) in lines.items():
                snr, values = zip(*((row.esn0_db, getattr(row, field)) for row in own), strict=True)
                look = style.series(index, dash, label=f"{name}, {word}")
                axis.plot(snr, style.positive(values), **look)
            axis.set(title=f"iteration {iteration}", xlabel=style.ESN0)
    axes[0].set_ylabel("feedback variance")
    axes[-1].set_ylabel(metric.upper())
    for axis in axes:
        style.log_y(axis)
    figure.suptitle(style.literal(title), fontsize=10)
    style.legend_below(figure, axes, columns=4)
    return figure
