"""What the commands `exit` and `rates` measure and draw."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from matplotlib.figure import Figure

from torchdfe.analysis.exit_chart import ExitCurve, decoder_exit_curve, exit_curve, exit_trajectory
from torchdfe.analysis.rates import achievable_rates, information_rate, matched_filter_bound
from torchdfe.build import devices
from torchdfe.build.channels import build_link, refuse
from torchdfe.build.links import esn0_values
from torchdfe.build.receivers import build_receivers, check_link
from torchdfe.errors import InputError
from torchdfe.link.link import random_stream
from torchdfe.link.matched import without_interference
from torchdfe.report import style
from torchdfe.settings.analysis import ExitSettings, RatesSettings
from torchdfe.settings.entries import parse_entry

_PURPOSE = 3
INFORMATION_RATE, MATCHED = "information rate", "matched-filter bound"

log = logging.getLogger("torchdfe")


class ExitPoint(NamedTuple):
    """A row of `exit.csv`."""

    name: str  #: a receiver, or "decoder"
    kind: str  #: "curve" or "trajectory"
    esn0_db: float | None
    prior: float
    extrinsic: float


class Rate(NamedTuple):
    """A row of `rates.csv`, in bits a symbol."""

    name: str
    esn0_db: float
    rate: float
    rate_without_iterations: float | None = None
    ber: float | None = None  #: of the link's own code, for the matched-filter bound


Row = TypeVar("Row", ExitPoint, Rate)


class Study:
    def __init__(self, settings: ExitSettings) -> None:
        self.settings, self.device = settings, devices.choose_device(settings)
        refuse(settings, ["csi"], "EXIT curves and rates, which take the channel as known")
        self.link = build_link(settings)
        self.receivers = build_receivers(settings.receiver, self.link.frame, settings)
        for receiver in self.receivers.values():
            if receiver.canceller is not None:
                raise InputError("--canceller does not apply to EXIT curves and rates")
            check_link(receiver, self.link, settings.channel)
            needed = devices.bytes_per_block(receiver, self.link.length)
            devices.fit_batch_size(needed, self.device, settings.blocks, "--blocks")
            receiver.to(self.device)
        self.link.to(self.device)

    def labelled(self, rows: Sequence[Row]) -> list[Row]:
        """Name each receiver's rows by what it is, for tables and plots."""
        labels = {name: parse_entry(name).label(self.settings) for name in self.receivers}
        return [row._replace(name=labels.get(row.name, row.name)) for row in rows]

    def _measure(self, function: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
        """Every measurement draws the same blocks."""
        generator = random_stream(self.device, self.settings.seed, _PURPOSE)
        return function(*inputs, **{"blocks": self.settings.blocks, **options}, generator=generator)

    def _snrs(self, watch: Callable[[float], None]) -> Iterator[float]:
        values = esn0_values(self.settings, self.link.frame)
        for index, esn0_db in enumerate(values):
            watch(index / len(values))
            yield esn0_db

    def exit_points(self, watch: Callable[[float], None]) -> list[ExitPoint]:
        link, points = self.link, self.settings.points
        curves: dict[tuple[str, str, float | None], ExitCurve] = {}
        if coded := link.frame.code is not None:
            curves["decoder", "curve", None] = self._measure(
                decoder_exit_curve, link.frame, points=41
            )
        for snr in self._snrs(watch):
            for name, one in self.receivers.items():
                curve = self._measure(exit_curve, one.equalizer, link, snr, points=points)
                curves[name, "curve", snr] = curve
                if coded:
                    curves[name, "trajectory", snr] = self._measure(exit_trajectory, one, link, snr)
        return [
            ExitPoint(*key, *pair) for key, xy in curves.items() for pair in zip(*xy, strict=True)
        ]

    def rates(self, settings: RatesSettings, watch: Callable[[float], None]) -> list[Rate]:
        link, measure, rows, feasible = self.link, self._measure, [], True
        for snr in self._snrs(watch):
            for name, one in self.receivers.items():
                rates = measure(achievable_rates, one.equalizer, link, snr, points=settings.points)
                rows.append(Rate(name, snr, *rates))
            try:
                if feasible:
                    rate = measure(information_rate, link, snr, blocks=-(-settings.blocks // 8))
                    rows.append(Rate(INFORMATION_RATE, snr, rate))
            except InputError as error:
                feasible, reason = False, str(error).split(";")[0]
                log.info("No information rate, for the same reason that %s", reason)
            rate = measure(information_rate, without_interference(link), snr)
            bound = {"blocks": settings.bound_blocks, "iterations": settings.iterations}
            ber = measure(matched_filter_bound, link, snr, **bound)
            rows.append(Rate(MATCHED, snr, rate, ber=ber))
        return rows


def exit_figure(rows: Sequence[ExitPoint], title: str) -> Figure:
    figure, (axis,) = style.panels(size=(5.6, 5.8))
    curves = dict.fromkeys((row.name, row.esn0_db) for row in rows if row.name != "decoder")
    for index, key in enumerate(curves):
        own, look = [row for row in rows if (row.name, row.esn0_db) == key], style.series(index, 0)
        curve = [row[3:] for row in own if row.kind == "curve"]
        axis.plot(
            *zip(*curve, strict=True), **look, label=style.literal(f"{key[0]} at {key[1]:.4g} dB")
        )
        if path := [row[3:] for row in own if row.kind == "trajectory"]:
            look |= {"linestyle": ":", "markerfacecolor": look["color"], "markersize": 3.5}
            axis.plot(*zip(*path, strict=True), drawstyle="steps-post", **look)
    if decoder := [(row.extrinsic, row.prior) for row in rows if row.name == "decoder"]:
        axis.plot(*zip(*decoder, strict=True), "k--", label="decoder, axes swapped")
        axis.plot([], [], "k:", label="measured trajectory")
    axis.set(xlabel="equalizer's input $I_A$", ylabel="equalizer's output $I_E$")
    axis.set(xlim=(0, 1), ylim=(0, 1.02))
    axis.set_title(style.literal(title), fontsize=10)
    style.legend_below(figure, [axis], columns=2)
    return figure


def rates_figure(rows: Sequence[Rate], title: str) -> Figure:
    figure, axes = style.panels(1, 2, size=(4.6, 4.6), sharey=True)
    bounds = {INFORMATION_RATE: "-", MATCHED: ":"}
    for index, name in enumerate(dict.fromkeys(row.name for row in rows)):
        own = [row for row in rows if row.name == name]
        look = (
            {"color": "0.3", "linestyle": bounds[name]} if name in bounds else style.series(index)
        )
        snr = [row.esn0_db for row in own]
        axes[0].plot(snr, [row.rate for row in own], **look, label=style.literal(name))
        plain = [row.rate if name in bounds else row.rate_without_iterations for row in own]
        axes[1].plot(snr, plain, **look)  # type: ignore[arg-type]
    axes[0].set(title="with turbo iterations", xlabel=style.ESN0, ylabel="bits a symbol")
    axes[1].set(title="without", xlabel=style.ESN0)
    figure.suptitle(style.literal(title), fontsize=10)
    style.legend_below(figure, axes, columns=3)
    return figure
