"""A standard's table of error rates: its rows (curves) for several receivers (panels)."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from torchdfe.analysis.experiments.recipe import Job, Outcome
from torchdfe.errors import InputError
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.waveforms import check_mode, find_waveform
from torchdfe.report import style
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.values import number
from torchdfe.simulation.evaluation import evaluate


class Row(NamedTuple):
    condition: str
    receiver: str
    snr_db: float
    required_ber: float
    hours: float
    first_pass_ber: float
    bits: int
    bit_errors: int
    block_errors: int
    ber: float
    ber_low: float
    ber_high: float


def _measure(job: Job, folder: Path, values: dict[str, Any]) -> Row | None:
    """Run one row as its own `eval`."""
    waveform, mode = find_waveform(str(values.get("waveform")))
    hour = 3600 / ModeLayout(waveform, check_mode(waveform, mode)).block_seconds  # in blocks
    label, required = values.pop("label", None), number(0, 1)(values.pop("required", 1e-5))
    share = number(0)(values.pop("share_of_hours", 1))
    if "hours" in values:
        values["max_blocks"] = max(math.ceil(share * number(0)(values.pop("hours")) * hour), 1)
    settings = EvalSettings.parse({**values, **job.compute})
    if len(settings.snr or ()) != 1 or len(settings.receiver) != 1:
        raise InputError(f"{job.name}: each row needs one snr, and each panel one receiver")
    if not (done := evaluate(settings, folder, plot=False)):
        return None
    snr = next(iter(settings.snr or ()))
    first, last = done.rows[0], done.rows[-1]
    return Row(
        *(label or f"{settings.waveform}, {settings.channel}", last.label, snr, required),
        hours=round(last.blocks / hour, 3),
        first_pass_ber=first.ber,
        **{name: getattr(last, name) for name in Row._fields[-6:]},
    )


def run(job: Job) -> Outcome:
    table: list[list[Row]] = [[] for _ in job.recipe.get("panels") or [{}]]
    for index, panel, curve, folder in job.runs():
        table[index] += filter(None, [_measure(job, folder, job.values(curve, panel))])

    figure, (axis,) = style.panels(size=(7.5, 1.6 + 0.3 * len(table[0])))
    for index, rows in enumerate(table):
        places = [place + 0.25 * (index - (len(table) - 1) / 2) for place in range(len(rows))]
        look = style.series(index, linestyle="none", label=style.literal(rows[0].receiver))
        low, high = [max(row.ber_low, 1e-12) for row in rows], [row.ber_high for row in rows]
        axis.hlines(places, low, high, look["color"], linewidth=1)
        axis.plot(style.positive([row.ber for row in rows]), places, **look)
    required = [row.required_ber for row in table[0]]
    axis.plot(required, range(len(required)), "k|", markersize=14, label="required")
    names = [style.literal(f"{row.condition}, {row.snr_db:g} dB") for row in table[0]]
    axis.set_yticks(range(len(names)), names, fontsize=8)
    axis.set(xscale="log", xlim=(1e-9, 1), ylim=(len(names) - 0.5, -0.5))
    axis.set_xlabel("bit error rate, and its 95 % interval")
    figure.suptitle(style.literal(job.title), fontsize=11)
    style.legend_below(figure, [axis], columns=3)

    rows = [row for own in zip(*table, strict=True) for row in own]
    header = ["", "receiver", "SNR", "hours", "BER 0", "BER", "interval", "required"]
    lines = [
        [
            *(row.condition, row.receiver, f"{row.snr_db:g}", f"{row.hours:.3g}"),
            *(f"{row.first_pass_ber:.1e}", f"{row.ber:.1e}"),
            *(f"{row.ber_low:.1e}..{row.ber_high:.1e}", f"{row.required_ber:.0e}"),
        ]
        for row in rows
    ]
    return Outcome(rows, figure, "BER from audio to bits", [header, *lines])
