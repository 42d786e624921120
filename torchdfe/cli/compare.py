"""`torchdfe compare`."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdfe.settings.analysis import CompareSettings as Settings
from torchdfe.settings.groups import ReceiverSettings

if TYPE_CHECKING:
    from torchdfe.analysis.comparison import Comparison, Gain

log = logging.getLogger("torchdfe")


def complete(given: dict[str, Any]) -> dict[str, Any]:
    """Take what the user left out of the link from the calibration."""
    from torchdfe.analysis.trained_link import with_trained_link

    return with_trained_link(given)


def run(settings: Settings) -> None:
    from torchdfe.analysis.comparison import Comparison
    from torchdfe.build import devices
    from torchdfe.build.channels import build_link
    from torchdfe.build.links import esn0_values
    from torchdfe.build.receivers import build_receivers, is_estimated
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar
    from torchdfe.runs.folder import claim_output

    device, link = devices.choose_device(settings), build_link(settings)
    shared = {key: getattr(settings, key) for key in ("iterations", "rounds", "check_rule")}
    variants = {
        "learned": ReceiverSettings(**shared, calibration=settings.calibration),
        "symbol-wise": ReceiverSettings(**shared, predictor="symbol"),
        "bit-wise": ReceiverSettings(**shared, predictor="bit"),
    }
    estimated = is_estimated(settings, link.frame, link.length)
    receivers = {
        name: build_receivers(["iv-dfe-ep"], link.frame, variant, estimated)["iv-dfe-ep"].to(device)
        for name, variant in variants.items()
    }
    needed = devices.link_bytes(link)
    batch_size = devices.fit_batch_size(needed, device, settings.batch_size)
    comparison = Comparison(link.to(device), receivers, esn0_values(settings, link.frame))
    with claim_output("compare", settings) as folder, use_backend(settings.backend):
        with progress_bar("comparing") as show:
            comparison.run(settings.max_blocks, batch_size, settings.seed, show)
        gain = comparison.gain("learned", "symbol-wise", settings.target_ber)
        _save(comparison, gain, settings, folder)
    _print(comparison, gain)
    log.info("Wrote prediction.csv, gain.csv, prediction.png and plane.png to %s", folder)


def _save(comparison: "Comparison", gain: "Gain", settings: Settings, folder: Path) -> None:
    from torchdfe.analysis.comparison_plot import comparison_figure
    from torchdfe.analysis.prediction_plane import draw_plane
    from torchdfe.build.links import title
    from torchdfe.report import style
    from torchdfe.report.board import Board
    from torchdfe.report.tables import write_csv

    write_csv(folder / "prediction.csv", comparison.rows)
    write_csv(folder / "gain.csv", [gain])
    style.save(comparison_figure(comparison.rows, title(settings)), folder / "prediction.png")
    learned, snrs = comparison.receivers["learned"], comparison.esn0_db
    plane = draw_plane(
        learned.frame.constellation,
        learned.get_submodule("equalizer.predictor"),
        tuple(sorted({min(1, learned.iterations), learned.iterations})),
        noise_var=10 ** (-snrs[len(snrs) // 2] / 10),
    )
    style.save(plane, folder / "plane.png")
    with contextlib.closing(Board(folder / "tensorboard", afresh=True)) as board:
        for row in comparison.rows:
            for run, quantity, value in [
                (f"{row.predictor} predicted", "feedback_var", row.predicted_var),
                (f"{row.predictor} measured", "feedback_var", row.measured_var),
                (f"{row.predictor} measured", "ber", row.ber),
            ]:
                board.add(run, quantity, row.iteration, row.esn0_db, value)


def _print(comparison: "Comparison", gain: "Gain") -> None:
    from torchdfe.report.tables import print_table

    cells: dict[tuple[str, str], list[str]] = {}
    for row in comparison.rows:
        cell = f"{row.predicted_var:.2e} / {row.measured_var:.2e}"
        cells.setdefault((f"{row.esn0_db:.2f}", str(row.iteration)), []).append(cell)
    lines = [[*key, *values] for key, values in cells.items()]
    header = ["Es/N0", "iteration", *comparison.receivers]
    print_table("Feedback variance: predicted / measured in that receiver", header, lines)
    if gain.gain_db is None:
        log.info(
            "No gain at BER %g: both curves must cross it. Widen --esn0, or raise --max-blocks.",
            gain.target_ber,
        )
        return
    low, high = ("?" if end is None else f"{end:.2f}" for end in gain[-2:])
    log.info(
        "At BER %g: analytic %.2f dB, learned %.2f dB, a gain of %.2f dB (95 %%: %s to %s)",
        *gain[:4],
        low,
        high,
    )
