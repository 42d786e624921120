"""Our receivers with an LDPC code, beside published ones: a panel for each modulation."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdfe.analysis.experiments.error_rates import TARGET, Row, curve_settings
from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.build.links import build_constellation
from torchdfe.errors import InputError, squash
from torchdfe.io.published_ldpc import Published, read_published
from torchdfe.report import style
from torchdfe.report.ber_plot import draw_curve, log_scale
from torchdfe.report.crossing import snr_at_ber
from torchdfe.report.result import Result, at_iteration
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.groups import names_matrix
from torchdfe.simulation.evaluation import evaluate

_NR_BITS = 4096  # of the 5G code, which stands in where no matrix is given

Ours = dict[str, dict[str, list[Result]]]  #: by modulation and label
Theirs = dict[tuple[str, str, str], list[Published]]  #: by modulation, equalizer and study


def run(job: Job) -> Outcome:
    curves = job.recipe.get("curves") or [{}]
    asked = [_settings(job, curve) for curve in curves]
    theirs = _published(job.files["published"], asked) if "published" in job.files else {}
    ours: Ours = defaultdict(dict)
    for index, (curve, settings) in enumerate(zip(curves, asked, strict=True)):
        job.watch(index / len(curves))
        folder = job.folder / "runs" / f"{job.name}-{job.effort}" / f"curve-{index}"
        if done := evaluate(settings, folder, plot=False):
            ours[settings.modulation][curve.get("label", done.rows[0].label)] = done.rows

    rows = [
        Row(modulation, label, *row)  # type: ignore[call-arg]
        for modulation, labelled in ours.items()
        for label, own in labelled.items()
        for row in own
    ]
    title = f"{job.title}: {Path(asked[0].code).name}, {asked[0].iterations} iterations"
    caption = f"Eb/N0 in dB for BER {TARGET:g} at iteration {asked[0].iterations}"
    return Outcome(rows, _figure(ours, theirs, title), caption, _summary(ours, theirs))


def _settings(job: Job, curve: Mapping[str, Any]) -> EvalSettings:
    if matrix := job.files.get("matrix"):
        if not names_matrix(matrix):
            raise InputError(f"--matrix {matrix}: the file's name must end in .alist or .qc")
        return curve_settings(job, curve, {"code": matrix})
    values = job.values(curve)
    bits = build_constellation(curve_settings(job, curve).modulation).bits_per_symbol
    return curve_settings(
        job, curve, {"block_size": values.get("block_size", -(-_NR_BITS // bits))}
    )


def _published(path: str, asked: Sequence[EvalSettings]) -> Theirs:
    links = {squash(settings.modulation): settings for settings in asked}
    found: Theirs = defaultdict(list)
    for point in sorted(read_published(Path(path).expanduser()), key=lambda x: x.ebn0_db):
        if (link := links.get(point.modulation)) and point.iteration in (None, link.iterations):
            found[link.modulation, point.equalizer, point.study].append(point)
    if not found:
        raise InputError(
            f"{path} has no row for {' or '.join(links)} at turbo_iteration {asked[0].iterations}"
        )
    return found


def _figure(ours: Ours, theirs: Theirs, title: str) -> Any:
    figure, axes = style.panels(1, len(ours), size=(4.2, 4.8), sharey=True)
    labels = list(dict.fromkeys(label for labelled in ours.values() for label in labelled))
    names = labels + sorted({name for _, name, _ in theirs})
    rates = [point.ber for points in theirs.values() for point in points]
    for axis, (modulation, labelled) in zip(axes, ours.items(), strict=True):
        for label, rows in labelled.items():
            look, last = (
                style.series(names.index(label), dash=0, linewidth=2),
                at_iteration(rows, None),
            )
            draw_curve(axis, last, "ebn0_db", **look, label=style.literal(label))
            rates += [row.ber for row in last]
        for (panel, name, _), points in theirs.items():
            if panel == modulation:
                look = style.series(names.index(name) - len(labels), 1, color="0.4", linewidth=0.8)
                snr, ber = [x.ebn0_db for x in points], style.positive([x.ber for x in points])
                axis.plot(snr, ber, **look, label=style.literal(f"{name}, published"))
        axis.locator_params(axis="x", integer=True)
        axis.set(xlabel="Eb/N0 (dB)", title=style.literal(modulation))
    log_scale(axes[0], rates)
    axes[0].set_ylabel("bit error rate")
    figure.suptitle(style.literal(title), fontsize=11)
    style.legend_below(figure, axes, columns=4)
    return figure


def _summary(ours: Ours, theirs: Theirs) -> list[list[str]]:
    lines = [["modulation", "receiver", "Eb/N0"]]
    for modulation, labelled in ours.items():
        found = [(_needed(at_iteration(rows, None)), label) for label, rows in labelled.items()]
        others = [
            (_needed(x), name) for (panel, name, _), x in theirs.items() if panel == modulation
        ]
        found += [(snr, f"{name}, the best published") for snr, name in sorted(others)[:1]]
        for (low, high), label in found:
            shown = f"{low:.2f}" if low == high else f"{low:.2f} to {high:.2f}"
            shown = f"over {low:.2f}" if high == math.inf else shown
            lines.append([modulation, label, f"under {high:.2f}" if low == -math.inf else shown])
    return lines


def _needed(points: Iterable[Result | Published]) -> tuple[float, float]:
    """Return the SNR at the target, twice; or, with nothing to interpolate, its bounds."""
    snr, ber = zip(*((point.ebn0_db, point.ber) for point in points), strict=True)
    if not math.isnan(exact := snr_at_ber(snr, ber, TARGET)):
        return exact, exact
    low = max((x for x, rate in zip(snr, ber, strict=True) if rate >= TARGET), default=-math.inf)
    return low, min((x for x in snr if x > low), default=math.inf)
