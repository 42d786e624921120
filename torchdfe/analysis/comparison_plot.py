"""The plot of `torchdfe compare`."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from torchdfe.analysis.comparison import Prediction
from torchdfe.report import style


def comparison_figure(rows: Sequence[Prediction], title: str) -> Figure:
    """Show the variances at the first, the second and the last iteration, then the BER."""
    last = max(row.iteration for row in rows)
    shown = sorted({0, min(1, last), last})
    figure, (*axes, ber_axis) = style.panels(1, len(shown) + 1, size=(3.3, 3.8))
    for index, name in enumerate(dict.fromkeys(row.predictor for row in rows)):
        for axis, iteration in zip(axes, shown, strict=True):
            own = [row for row in rows if (row.predictor, row.iteration) == (name, iteration)]
            snr = [row.esn0_db for row in own]
            for field, dash in [("predicted", 1), ("measured", 0)]:
                values = style.positive([getattr(row, f"{field}_var") for row in own])
                axis.plot(snr, values, **style.series(index, dash), label=f"{name}, {field}")
            axis.set(title=f"iteration {iteration}", xlabel=style.ESN0)
        ber_axis.plot(snr, style.positive([row.ber for row in own]), **style.series(index, 0))
    axes[0].set_ylabel("feedback variance")
    ber_axis.set(title=f"BER at iteration {last}", xlabel=style.ESN0)
    for axis in (*axes, ber_axis):
        style.log_y(axis)
    figure.suptitle(style.literal(title), fontsize=10)
    style.legend_below(figure, axes, columns=3)
    return figure
