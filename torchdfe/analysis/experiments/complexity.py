"""The paper's operation counts, beside the measured time of one pass of each equalizer."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.analysis.benchmarks.timing import race
from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.analysis.information import gaussian_llr
from torchdfe.analysis.study import Study
from torchdfe.build.links import esn0_values
from torchdfe.report import style
from torchdfe.settings.analysis import ExitSettings
from torchdfe.simulation.link_trial import draw_batch


class Row(NamedTuple):
    """For one block and one turbo iteration."""

    receiver: str
    filter_operations: int
    detection_operations: int
    microseconds: float


def _operations(name: str, size: int, length: int, bits: int, steps: int) -> tuple[int, int]:
    """The paper's Table I."""
    is_linear = name.endswith("-le")
    if name.startswith("tv"):
        filters = size * (5 * length**3 + (56 if is_linear else 71) * length**2)
    elif is_linear:
        filters = 6 * length**3 + 28 * length**2
    else:
        filters = (steps + 1) * (6 * length**3 + 34 * length**2)
    return filters, size * (25 * length + ((11 if is_linear else 18) + 3 * bits) * 2**bits)


def run(job: Job) -> Outcome:
    settings = ExitSettings.parse({**job.values(), **job.compute})
    study = Study(settings)
    link, frame = study.link, study.link.frame
    sent = draw_batch(link, settings.blocks, esn0_values(settings, frame)[0], settings.seed, 0)
    prior = gaussian_llr(frame.encode(sent.bits), 0.5, torch.Generator(study.device).manual_seed(0))
    calls = {
        name: partial(receiver.equalizer, sent.samples, sent.taps, sent.noise_var, prior)
        for name, receiver in study.receivers.items()
    }
    with torch.inference_mode():
        times = race(calls, seconds=1.0)
    sizes = frame.block_size, link.channel.length, frame.constellation.bits_per_symbol
    rows = [
        Row(
            name,
            *_operations(name, *sizes, settings.prediction_steps),
            1e6 * time / settings.blocks,
        )
        for name, time in times.items()
    ]

    figure, (axis,) = style.panels(size=(6.0, 4.2))
    costs = np.array(
        [(row.filter_operations + row.detection_operations, row.microseconds) for row in rows]
    )
    for shift, cost, label, hatch, colour in zip(
        (-0.2, 0.2),
        (costs / costs[0]).T,
        ("the paper's operation count", "measured time"),
        ("//", ""),
        ("white", "0.55"),
        strict=True,
    ):
        bars = axis.bar(
            np.arange(len(rows)) + shift,
            cost,
            0.4,
            label=label,
            hatch=hatch,
            color=colour,
            edgecolor="k",
        )
        axis.bar_label(bars, fmt="%.1f", fontsize=9)
    axis.set_xticks(range(len(rows)), [row.receiver for row in rows])
    axis.set_ylabel(f"cost relative to {rows[0].receiver}")
    axis.set_title(style.literal(job.title), fontsize=11)
    style.legend_below(figure, [axis])
    lines = [[row[0], f"{row[1]:,}", f"{row[2]:,}", f"{row[3]:.1f}"] for row in rows]
    header = ["", "filter operations", "detection operations", "µs"]
    return Outcome(rows, figure, "Cost of one block and one pass", [header, *lines])
