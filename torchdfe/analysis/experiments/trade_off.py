"""What each receiver needs for a BER of 1e-3, in dB and in time."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from torchdfe.analysis.benchmarks.timing import race
from torchdfe.analysis.experiments.error_rates import TARGET, curve_settings, measure
from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.build import devices
from torchdfe.errors import InputError
from torchdfe.report import style
from torchdfe.report.crossing import crossing
from torchdfe.report.result import at_iteration
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.evaluation import build_trial
from torchdfe.simulation.link_trial import draw_batch

_BLOCKS = 1024


class Row(NamedTuple):
    """The SNR and its 95 % interval are None where the sweep does not tell."""

    curve: str
    esn0_db: float | None
    esn0_low_db: float | None
    esn0_high_db: float | None
    microseconds: float  #: for one block, with all iterations
    relative_time: float  #: over that of the first curve


def _reception(settings: EvalSettings, esn0_db: float) -> tuple[Callable[[], Any], int]:
    """Return a call that receives some blocks with every iteration, and their number."""
    device = devices.choose_device(settings)
    trial = build_trial(dataclasses.replace(settings, early_stop=False), device)
    link, receiver = trial.link.to(device), next(iter(trial.receivers.values())).to(device)
    most = devices.blocks_per_call(receiver, link.frame, link.channel.length, device)
    blocks = min(most, settings.max_blocks, _BLOCKS)
    sent = draw_batch(link, blocks, esn0_db, settings.seed, 0)
    return partial(receiver, sent.samples, sent.taps, sent.noise_var), blocks


def run(job: Job) -> Outcome:
    """Time each receiver at its own SNR, because a kernel's route may depend on that."""
    parts = job.recipe.get("curves") or [{}]
    curves = {} if job.recipe.get("panels") else measure(job).get("", {})
    if len(curves) != len(parts):
        raise InputError(f"{job.name}: a trade-off takes curves with unlike labels, and no panels")
    crossings, calls, blocks = {}, {}, {}
    for part, (label, results) in zip(parts, curves.items(), strict=True):
        crossings[label] = crossing(at_iteration(results, None), TARGET, "ber", "esn0")
        snr = crossings[label].snr_db or results[-1].esn0_db
        calls[label], blocks[label] = _reception(curve_settings(job, part), snr)
    with torch.inference_mode():
        times = race(calls, seconds=max(blocks.values()) / _BLOCKS)
    costs = [1e6 * times[label] / blocks[label] for label in curves]
    rows = [
        Row(label, *crossings[label], cost, cost / costs[0])
        for label, cost in zip(curves, costs, strict=True)
    ]

    figure, (axis,) = style.panels(size=(7.4, 5.8))
    for index, row in enumerate(rows):
        snr = math.nan if row.esn0_db is None else row.esn0_db
        look = style.series(index, linestyle="", markersize=7, markeredgewidth=1.4)
        label = style.literal(row.curve) + " (not reached)" * math.isnan(snr)
        axis.plot(row.relative_time, snr, **look, label=label)
    axis.set(xlim=(min(costs) / costs[0] / 1.5, 1.5 * max(costs) / costs[0]), xscale="log")
    axis.xaxis.set_major_formatter("{x:g}×")
    axis.set_xlabel(style.literal(f"time of the whole receiver, over that of {rows[0].curve}"))
    axis.set_ylabel(f"{style.ESN0} for a BER of {TARGET:g}")
    axis.set_title(style.literal(job.title), fontsize=11)
    style.legend_below(figure, [axis], columns=3)
    lines = [
        [row.curve, "-" if row.esn0_db is None else f"{row.esn0_db:.2f}", f"{row[-1]:.1f}×"]
        for row in rows
    ]
    caption = f"Es/N0 in dB for BER {TARGET:g} at the last iteration, and time"
    return Outcome(rows, figure, caption, [["", "Es/N0", "time"], *lines])
