"""Error rates against SNR."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdfe.report import style
from torchdfe.report.result import Result


def draw_curve(axis: Axes, rows: Sequence[Result], x: str = "esn0_db", **look: Any) -> None:
    """Draw the BER of `rows` with its intervals. Points with no errors are left out."""
    snr, ber = [getattr(row, x) for row in rows], style.positive([row.ber for row in rows])
    axis.plot(snr, ber, **look)
    seen = [row for row in rows if row.bit_errors]
    if "label" in look and seen:
        low, high = [row.ber_low for row in seen], [row.ber_high for row in seen]
        axis.vlines([getattr(row, x) for row in seen], low, high, look["color"], linewidth=0.7)


def log_scale(axis: Axes, rows: Sequence[Result]) -> None:
    seen = [row.ber for row in rows if row.bit_errors]
    axis.set_ylim(min(seen, default=1e-5) / 3, min(max(seen, default=1) * 2, 1))
    axis.set_yscale("log")


def ber_figure(rows: Sequence[Result], title: str, x: str = "esn0_db") -> Figure:
    """Show each receiver's last iteration, and its first one thinly."""
    figure, (axis,) = style.panels(size=(6.4, 5.0))
    last = max(row.iteration for row in rows)
    for index, name in enumerate(dict.fromkeys(row.receiver for row in rows)):
        own = [row for row in rows if row.receiver == name]
        label = style.literal(name) + (f", iteration {last}" if last else "")
        final = [row for row in own if row.iteration == last]
        draw_curve(axis, final, x, **style.series(index, dash=0), label=label)
        if last:
            thin = style.series(index, dash=3, linewidth=0.9, markersize=3.5)
            draw_curve(axis, [row for row in own if row.iteration == 0], x, **thin)
    if last:
        axis.plot([], [], ":", color="0.3", label="iteration 0")
    if not any(row.bit_errors for row in rows):
        axis.text(0.5, 0.5, "no errors seen", transform=axis.transAxes, ha="center")
    axis.update_datalim([(getattr(row, x), 0.1) for row in rows])
    axis.autoscale_view()
    log_scale(axis, [row for row in rows if row.iteration in (0, last)])
    axis.set(xlabel=style.ESN0 if x == "esn0_db" else "Eb/N0 (dB)", ylabel="bit error rate")
    axis.set_title(style.literal(title), fontsize=10, wrap=True)
    style.legend_below(figure, [axis], columns=3)
    return figure
