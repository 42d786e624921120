"""The folder of `torchdfe table`: its rows and its plot, beside a sweep's folder for each link."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.report.crossing import Crossing
from torchdfe.report.names import readable
from torchdfe.report.tables import write_csv
from torchdfe.runs.folder import read_json, write_json

STATE, VERSION = "table.json", 1


class Cell(NamedTuple):
    """A row of `table.csv`."""

    modulation: str
    code: str
    rate: str | None
    channel: str
    receiver: str
    spectral_efficiency: float
    metric: str
    target: float
    esn0_db: float | None
    esn0_low: float | None
    esn0_high: float | None
    ebn0_db: float | None
    status: str
    floor: float | None
    blocks: int
    label: str
    folder: str  #: the link's sweep, whose name says what else sets it apart


class Table:
    """The cells of all commands that have written to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.cells = folder, list[Cell]()
        #: For each link's folder: the channel's name, and its capacity at some SNRs.
        self.capacities: dict[str, tuple[str, list[float], list[float]]] = {}
        if (path := folder / STATE).exists():
            stored = read_json(path, VERSION)
            try:
                self.cells = [Cell(*cell) for cell in stored["cells"]]
                self.capacities = {x.folder: stored["capacities"][x.folder] for x in self.cells}
            except (LookupError, TypeError):
                raise InputError(f"{path} is damaged; remove it, and repeat the command") from None

    def add(self, cells: list[Cell]) -> None:
        own = {(x.folder, x.label, x.metric, x.target): x for x in [*self.cells, *cells]}
        self.cells = list(own.values())
        state = {"cells": self.cells, "capacities": self.capacities}
        write_json(self.folder / STATE, state, VERSION)
        write_csv(self.folder / "table.csv", self.cells)

    def summary(self) -> tuple[str, list[str], list[list[str]]]:
        lines = []
        for x in self.cells:
            note = "--max-blocks ran out" * (x.status == "exhausted")
            note = note if x.floor is None else f"a floor at {x.floor:.1e}"
            start = x.folder, x.label, f"{x.spectral_efficiency:.2f}", _goal(x)
            ebn0 = "-" if x.ebn0_db is None else f"{x.ebn0_db:.2f}"
            lines.append(
                [*start, *Crossing(x.esn0_db, x.esn0_low, x.esn0_high).cells(), ebn0, note]
            )
        header = ["link", "receiver", "bits a symbol", "target", "Es/N0", "95 % interval", "Eb/N0"]
        return "The SNR in dB that each link needs", [*header, ""], lines

    def plot(self) -> None:
        """Draw the spectral efficiency against the SNR. A line joins the rates of a modulation."""
        from torchdfe.report import style

        figure, (axis,) = style.panels(size=(6.8, 5.2))
        shown = [cell for cell in self.cells if cell.esn0_db is not None]
        channels = {name: curve for name, *curve in self.capacities.values()}
        goals, series = {_goal(cell) for cell in self.cells}, dict[str, dict[str, list[Cell]]]()
        for cell in shown:
            name = readable(cell.label) + f", {_goal(cell)}" * (len(goals) > 1)
            name += f", {self.capacities[cell.folder][0]}" * (len(channels) > 1)
            series.setdefault(name, {}).setdefault(cell.modulation, []).append(cell)
        for index, (name, lines) in enumerate(series.items()):
            look = style.series(index, dash=0, label=style.literal(name))
            for modulation, cells in lines.items():
                points = np.array([(x.spectral_efficiency, *x[8:11]) for x in cells], float)
                bits, snrs, lows, highs = points[points[:, 0].argsort()].T
                axis.plot(snrs, bits, **look)
                axis.hlines(bits, lows, highs, look["color"], linewidth=0.7)
                if not index:
                    place: Any = {"xytext": (-4, 5), "textcoords": "offset points", "ha": "right"}
                    axis.annotate(style.literal(modulation), (snrs[-1], bits[-1]), size=8, **place)
        for index, (name, curve) in enumerate(channels.items()):
            look = style.series(0, index, color="0.45", marker="")
            axis.plot(*curve, **look, label=style.literal(f"capacity of {name}"))
        right = max((cell.esn0_db or 0 for cell in shown), default=30) + 3
        left = min([0, *((cell.esn0_db or 0) - 3 for cell in shown)])
        top = 1.15 * max(cell.spectral_efficiency for cell in self.cells)
        axis.set(xlim=(left, right), ylim=(0, top), ylabel="spectral efficiency (bits a symbol)")
        axis.set_xlabel(style.ESN0 + f" for a {min(goals)}" * (len(goals) == 1))
        style.legend_below(figure, [axis], columns=2)
        style.save(figure, self.folder / "table.png")


def _goal(cell: Cell) -> str:
    return f"{cell.metric.upper()} of {cell.target:g}"
