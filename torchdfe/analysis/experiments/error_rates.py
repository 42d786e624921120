"""BER of several receivers (curves) on several links (panels), against SNR or iterations."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.report import style
from torchdfe.report.ber_plot import draw_curve, log_scale
from torchdfe.report.crossing import snr_at_ber
from torchdfe.report.result import Result
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.values import count, several
from torchdfe.simulation.evaluation import evaluate

TARGET = 1e-3

Row = NamedTuple("Row", [("panel", str), ("curve", str), *Result.__annotations__.items()])  # type: ignore[misc]


def curve_settings(job: Job, *parts: Mapping[str, Any]) -> EvalSettings:
    values = job.values(*parts)
    values.pop("label", None)
    tag = str(values.pop("tag", ""))
    values = {k: x.replace("{tag}", tag) if isinstance(x, str) else x for k, x in values.items()}
    return EvalSettings.parse({**values, **job.compute})


def measure(job: Job) -> dict[str, dict[str, list[Result]]]:
    """Run each curve as its own `eval`."""
    found: dict[str, dict[str, list[Result]]] = {}
    for _, panel, curve, folder in job.runs():
        if done := evaluate(curve_settings(job, panel, curve), folder, plot=False):
            label = curve.get("label", done.rows[0].label)
            found.setdefault(panel.get("label", ""), {})[label] = done.rows
    return found


def _rows(found: dict[str, dict[str, list[Result]]]) -> list[Any]:
    return [
        Row(panel, curve, *row)  # type: ignore[call-arg]
        for panel, curves in found.items()
        for curve, rows in curves.items()
        for row in rows
    ]


def against_snr(job: Job) -> Outcome:
    """Draw a row of panels for each iteration in the recipe's `show`."""
    found, shown = measure(job), several(count(0))(job.recipe.get("show", 0))
    single = len(found) * len(shown) == 1
    shape = (1, len(shown)) if len(found) == 1 else (len(shown), len(found))
    figure, axes = style.panels(*shape, size=(7.0, 4.8) if single else (3.8, 3.2 + 0.9 / shape[0]))
    cells = [(iteration, panel) for iteration in shown for panel in found]
    for axis, (iteration, panel) in zip(axes, cells, strict=True):
        drawn = []
        for index, (label, rows) in enumerate(found[panel].items()):
            drawn += (own := [row for row in rows if row.iteration == iteration])
            draw_curve(axis, own, **style.series(index), label=style.literal(label))
        log_scale(axis, [row.ber for row in drawn])
        axis.locator_params(axis="x", integer=True)
        words = [panel] * bool(panel) + [f"iteration {iteration}"] * (len(shown) > 1)
        axis.set(xlabel=style.ESN0, title=style.literal(", ".join(words)))
    for axis in axes[:: shape[1]]:
        axis.set_ylabel("bit error rate")
    figure.suptitle(style.literal(job.title), fontsize=11)
    style.legend_below(figure, axes, columns=4 if len(found[cells[0][1]]) == 4 else 3)

    def crossings(label: str) -> Iterator[str]:
        for curves in found.values():
            own = [row for row in curves[label] if row.iteration == shown[-1]]
            snr = snr_at_ber([row.esn0_db for row in own], [row.ber for row in own], TARGET)
            yield "-" if math.isnan(snr) else f"{snr:.2f}"

    lines = [[label, *crossings(label)] for label in next(iter(found.values()))]
    caption = f"Es/N0 in dB for BER {TARGET:g} at iteration {shown[-1]}"
    return Outcome(
        _rows(found), figure, caption, [["", *(panel or "Es/N0" for panel in found)], *lines]
    )


def against_iterations(job: Job) -> Outcome:
    found = measure(job)
    figure, axes = style.panels(1, len(found), size=(4.0, 4.1), sharey=True)
    for axis, (panel, curves) in zip(axes, found.items(), strict=True):
        for index, (label, rows) in enumerate(curves.items()):
            draw_curve(axis, rows, "iteration", **style.series(index), label=style.literal(label))
        axis.set(xlabel="turbo iteration", title=style.literal(panel))
    log_scale(axes[0], [row.ber for row in _rows(found)])
    axes[0].set_ylabel("bit error rate")
    figure.suptitle(style.literal(job.title), fontsize=11)
    style.legend_below(figure, axes, columns=3)
    lines = [
        [label, *(f"{curves[label][-1].ber:.2e}" for curves in found.values())]
        for label in next(iter(found.values()))
    ]
    return Outcome(_rows(found), figure, "BER at the last iteration", [["", *found], *lines])
