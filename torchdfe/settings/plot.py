"""The settings of `torchdfe plot`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import Settings, setting
from torchdfe.settings.values import count, names, number, one_of, paths, several, switch, text

METRICS, AXES = ("ber", "bler"), {"esn0": "Es/N0", "ebn0": "Eb/N0", "snr": "SNR in 3 kHz"}


def _pair(value: Any) -> tuple[float, ...]:
    return several(number())(text(value).replace(":", ",").replace("x", ","))


@dataclass(frozen=True, kw_only=True)
class PlotSettings(Settings):
    POSITIONAL: ClassVar[str] = "runs"

    runs: tuple[str, ...] = setting((), paths, "folders of `torchdfe eval`, or CSV files of sweeps")
    metric: str = setting("ber", one_of(*METRICS), "ber or bler")
    axis: str = setting("esn0", one_of(*AXES), "esn0, ebn0, or a waveform's snr")
    iteration: int | None = setting(
        None, count(0, limits.MAX_ITERATIONS), "the turbo iteration (default: each curve's last)"
    )
    target: float = setting(1e-3, number(1e-15, 1), "the error rate whose SNR is printed")
    curves: tuple[str, ...] | None = setting(
        None, names, "those to draw, in this order, by number from 1 or by label (default: all)"
    )
    labels: tuple[str, ...] | None = setting(
        None, names, "the legend: 'A,B', or 'A, first;B, second' where labels have commas"
    )
    size: tuple[float, ...] | None = setting(
        None, _pair, "WIDTH,HEIGHT in inches; a column is 3.5,3"
    )
    xlim: tuple[float, ...] | None = setting(None, _pair, "the lowest and the highest SNR")
    ylim: tuple[float, ...] | None = setting(None, _pair, "the lowest and the highest error rate")
    bound: bool = setting(
        False, switch, "also draw the link without interference and, for the BLER, the ML bound"
    )
    title: str | None = setting(None, text, "the plot's title (default: the link)")
    out: str = setting("runs/plot.png", text, "the picture: .png, .pdf or .svg")

    def __post_init__(self) -> None:
        if not self.runs:
            raise InputError("give one or more runs, as in: torchdfe plot runs/a runs/b")
