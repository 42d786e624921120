"""`torchdfe compare`."""

import contextlib
import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdfe.settings.analysis import CompareSettings as Settings
from torchdfe.settings.entries import spell
from torchdfe.settings.groups import ReceiverSettings

if TYPE_CHECKING:
    from torchdfe.analysis.comparison import Comparison, Gain

log = logging.getLogger("torchdfe")


def complete(given: dict[str, Any]) -> dict[str, Any]:
    """Take what the user left out of the link from the calibration."""
    from torchdfe.analysis.trained_link import with_trained_link

    return with_trained_link(given)


def run(settings: Settings) -> None:
    from torchdfe.analysis.baseline import CHOICES, tune
    from torchdfe.analysis.comparison import Comparison
    from torchdfe.build import devices
    from torchdfe.build.channels import build_link
    from torchdfe.build.links import esn0_values
    from torchdfe.build.receivers import build_receivers, check_link, is_estimated
    from torchdfe.calibration.calibration import Calibration
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar
    from torchdfe.runs.folder import claim_output

    device, link = devices.choose_device(settings), build_link(settings)
    calibration = Calibration.load(settings.calibration)
    name, estimated = calibration.receiver, is_estimated(settings, link.frame, link.length)

    def build(variant: ReceiverSettings) -> Any:
        receiver = build_receivers([name], link.frame, variant, estimated)[name]
        check_link(receiver, link, settings.channel)
        return receiver.to(device)

    shared = {key: getattr(settings, key) for key in ("iterations", "rounds", "check_rule")}
    variant = partial(ReceiverSettings, **shared)
    alike = variant(self_iterations=calibration.self_iterations)
    analytic = {f"{kind}-wise": variant(predictor=kind) for kind in ("symbol", "bit")}
    analytic = {"analytic": alike} if name == "fd-ep" else analytic
    variants = {"learned": variant(calibration=settings.calibration), **analytic}
    receivers = {key: build(one) for key, one in variants.items()}
    batch_size = devices.fit_batch_size(devices.link_bytes(link), device, settings.batch_size)
    link, snrs = link.to(device), esn0_values(settings, link.frame)
    with claim_output("compare", settings) as folder, use_backend(settings.backend):
        with progress_bar("tuning the baseline") as show:
            blocks = -(-settings.max_blocks // 2)
            batches = [min(batch_size, blocks - first) for first in range(0, blocks, batch_size)]
            best = tune(
                build, alike, CHOICES[name], link, snrs, settings.target_ber, batches, settings.seed
            )
            comparison = Comparison(link, receivers | {"tuned": build(best)}, snrs)
            comparison.run(
                settings.max_blocks, batch_size, settings.seed, lambda x: show(x, "comparing")
            )
        chosen = {key: getattr(best, key) for key in ("self_iterations", *CHOICES[name])}
        entry = spell(name, {key: value for key, value in chosen.items() if value is not None})
        gains = [
            comparison.gain("learned", x, settings.target_ber)
            for x in (next(iter(analytic)), "tuned")
        ]
        _save(comparison, gains, entry, settings, folder)
    _print(comparison)
    _report(gains[0], "analytic")
    log.info("The best constants, chosen on other blocks, are those of %s", entry)
    _report(gains[1], "those")
    log.info("Wrote prediction.csv, gain.csv and the plots to %s", folder)


def _save(
    comparison: "Comparison", gains: list["Gain"], tuned: str, settings: Settings, folder: Path
) -> None:
    from torchdfe.analysis.comparison import TunedGain
    from torchdfe.analysis.comparison_plot import comparison_figure
    from torchdfe.analysis.prediction_plane import draw_plane
    from torchdfe.build.links import title
    from torchdfe.report import style
    from torchdfe.report.board import Board
    from torchdfe.report.tables import write_csv

    write_csv(folder / "prediction.csv", comparison.rows)
    gain, fair = gains[0], TunedGain(gains[1].analytic_esn0_db, *gains[1][3:], tuned)
    write_csv(folder / "gain.csv", [(*gain, *fair)], (*gain._fields, *fair._fields))
    style.save(comparison_figure(comparison.rows, title(settings)), folder / "prediction.png")
    learned, snrs = comparison.receivers["learned"], comparison.esn0_db
    if (predictor := getattr(learned.equalizer, "predictor", None)) is not None:
        shown = tuple(sorted({min(1, learned.iterations), learned.iterations}))
        noise_var = 10 ** (-snrs[len(snrs) // 2] / 10)
        plane = draw_plane(learned.frame.constellation, predictor, shown, noise_var=noise_var)
        style.save(plane, folder / "plane.png")
    with contextlib.closing(Board(folder / "tensorboard", afresh=True)) as board:
        for row in comparison.rows:
            for run, quantity, value in [
                (f"{row.predictor} predicted", "feedback_var", row.predicted_var),
                (f"{row.predictor} measured", "feedback_var", row.measured_var),
                (f"{row.predictor} measured", "ber", row.ber),
            ]:
                board.add(run, quantity, row.iteration, row.esn0_db, value)


def _print(comparison: "Comparison") -> None:
    from torchdfe.report.tables import print_table

    cells: dict[tuple[str, str], list[str]] = {}
    for row in comparison.rows:
        cell = f"{row.predicted_var:.2e} / {row.measured_var:.2e}"
        cells.setdefault((f"{row.esn0_db:.2f}", str(row.iteration)), []).append(cell)
    lines = [[*key, *values] for key, values in cells.items()]
    header = ["Es/N0", "iteration", *comparison.receivers]
    print_table("Feedback variance: predicted / measured in that receiver", header, lines)


def _report(gain: "Gain", baseline: str) -> None:
    if gain.gain_db is None:
        log.info(
            "No gain over %s at BER %g: both curves must cross it between two points with errors. "
            "Widen --esn0 or make its steps finer, or raise --max-blocks.",
            *(baseline, gain.target_ber),
        )
        return
    low, high = gain[-2:]
    interval = (
        ". It has no 95 % interval, because a curve misses the target in too many resamples of the "
        "blocks: widen --esn0 around the crossing, or raise --max-blocks."
        if low is None or high is None
        else f" (95 %: {low:.2f} to {high:.2f})"
    )
    log.info(
        "At BER %g: %s %.2f dB, learned %.2f dB, a gain of %.2f dB%s",
        *(gain.target_ber, baseline, *gain[1:4], interval),
    )
