"""The map vc → φ_DEM(φ_REC(vc)): its fixed points, and how fast each start reaches them."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.build.links import build_channel, build_constellation
from torchdfe.equalizers.blocks import as_blocks
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.equalizers.filters.window import Window
from torchdfe.ops.definitions.prediction import ep_variance
from torchdfe.prediction.predictor import SymbolPredictor
from torchdfe.report import style
from torchdfe.settings.base import Settings, setting
from torchdfe.settings.values import count, number, several, sweep, text

_SETTLED = 200  # steps that stand for infinitely many
_CLOSE = 0.01


@dataclass(frozen=True, kw_only=True)
class _Settings(Settings):
    channel: str = setting("proakis-c", text, "")
    modulation: str = setting("16qam", text, "")
    prior_var: tuple[float, ...] = setting((1.0,), several(number(0, 1)), "")
    map_esn0: tuple[float, ...] = setting((10.0,), sweep, "where the map is drawn")
    esn0: tuple[float, ...] = setting((10.0,), sweep, "where it is iterated")
    steps: int = setting(8, count(3, 100), "")


class Row(NamedTuple):
    kind: str  #: "map", or the start of a run of steps
    feedback: str
    esn0_db: float
    prior_var: float
    x: float  #: vc for the map, else the step's number
    feedback_var: float


class _Map:
    def __init__(self, settings: _Settings) -> None:
        self.taps = build_channel(settings.channel).double().taps[0]
        self.table = SymbolPredictor(build_constellation(settings.modulation))

    def __call__(self, feedback: str, esn0_db: float, prior_var: float, vc: Tensor) -> Tensor:
        blocks = as_blocks(self.taps.expand(len(vc), -1), self.taps, 10 ** (-esn0_db / 10))
        va = torch.full_like(vc, prior_var)
        ve = FilterDesign(*blocks[:3], Window(), None).filters(vc, va).equalized_var
        posterior_var = self.table.look_up(ve, va)
        return ep_variance(posterior_var, ve) if feedback == "EP" else posterior_var


def run(job: Job) -> Outcome:
    settings, rows = _Settings.parse(job.values()), []
    step, grid = _Map(settings), torch.linspace(0, 1.01, 202, dtype=torch.float64) ** 4
    lines = [["", "cases", "one fixed point", "steepest slope", "settled in 3 steps"]]
    snrs = sorted({*settings.esn0, *settings.map_esn0})
    for feedback in ("APP", "EP"):
        unique, slopes, settled = [], [], []
        for snr, prior_var in itertools.product(snrs, settings.prior_var):
            case = feedback, snr, prior_var
            image = step(*case, grid)
            rows += [Row("map", *case, *pair) for pair in torch.stack([grid, image], 1).tolist()]
            above = torch.cat([torch.tensor([True]), image > grid])
            unique.append(int(above.diff().sum()) == 1)
            slopes.append(float((image.diff() / grid.diff()).max()))
            heuristic = min(1, 10 ** (-snr / 20)) if prior_var > 0.5 else 0
            path = [torch.tensor([0, 1, heuristic], dtype=torch.float64)]
            for _ in range(_SETTLED):
                path.append(step(*case, path[-1]))
            settled.append(math.isclose(path[3][2], path[-1][2], rel_tol=0.1, abs_tol=_CLOSE))
            for n, values in enumerate(path[: settings.steps + 1]):
                starts = zip(("start 0", "start 1", "heuristic"), values.tolist(), strict=True)
                rows += [Row(start, *case, n, value) for start, value in starts]
        lines.append(
            [feedback, str(len(unique)), str(sum(unique)), f"{max(slopes):.2f}", str(sum(settled))]
        )
    return Outcome(
        rows, _figure(rows, settings, job.title), "Fixed points of the prediction", lines
    )


def _figure(rows: list[Row], settings: _Settings, title: str) -> object:
    figure, axes = style.panels(2, len(settings.prior_var), size=(3.6, 3.3))

    def curve(*key: object) -> np.ndarray:
        return np.array([row[4:] for row in rows if row[:4] == key]).T

    for column, prior_var in enumerate(settings.prior_var):
        top, bottom = axes[column], axes[len(settings.prior_var) + column]
        for index, snr in enumerate(settings.map_esn0):
            look = style.series(index, markevery=0.15)
            top.plot(*curve("map", "APP", snr, prior_var), **look, label=f"{snr:g} dB")
        top.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, label="identity")
        top.set(
            title=f"$v_p$ = {prior_var:g}", xlabel="$v_c$", xlim=(0, 1), ylim=(0, 0.7 * prior_var)
        )
        for index, snr in enumerate(settings.esn0):
            for start, dash in [("start 0", 0), ("start 1", 1), ("heuristic", 3)]:
                look = style.series(index, dash, markersize=3.5, linewidth=1)
                label = f"{snr:g} dB" if dash == 0 else None
                steps, values = curve(start, "APP", snr, prior_var)
                bottom.plot(steps, style.positive(values), **look, label=label)
        bottom.set(xlabel="step", yscale="log", ylim=(1e-4, 1.3))
    axes[0].set_ylabel("predicted APP variance")
    axes[len(settings.prior_var)].set_ylabel("predicted APP variance")
    axes[len(settings.prior_var) - 1].legend(fontsize=8, loc="lower right")
    for start, line in [("from 0", "-"), ("from 1", "--"), ("from the paper's start", ":")]:
        axes[-1].plot([], [], "k", linestyle=line, label=start)
    figure.suptitle(style.literal(title), fontsize=11)
    style.legend_below(figure, axes[-1:], columns=5)
    return figure
