"""`torchdfe compare`."""

import contextlib
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdfe.settings.analysis import CompareSettings as Settings
from torchdfe.settings.entries import option_names, spell
from torchdfe.settings.groups import ReceiverSettings

if TYPE_CHECKING:
    from torchdfe.analysis.comparison import Comparison, Gain, Prediction
    from torchdfe.analysis.predictor_comparison import PredictorComparison

_SAME_BLOCKS = 1024  # at each SNR, for the predictors on the same inputs
#: The run and the chart of each column in TensorBoard.
_CURVES = {
    "raw_var": ("raw", "feedback_var"),
    "predicted_var": ("predicted", "feedback_var"),
    "measured_var": ("measured", "feedback_var"),
    "floored_share": ("predicted", "floored_share"),
    "ber": ("measured", "ber"),
    "bler": ("measured", "bler"),
}

log = logging.getLogger("torchdfe")


def complete(given: dict[str, Any]) -> dict[str, Any]:
    """Take what the user left out of the link from the calibration."""
    from torchdfe.analysis.trained_link import with_trained_link

    return with_trained_link(given)


def run(settings: Settings) -> None:
    from torchdfe.analysis.baseline import CHOICES, tune
    from torchdfe.analysis.comparison import Comparison
    from torchdfe.analysis.predictor_comparison import compare_predictors
    from torchdfe.build import devices
    from torchdfe.build.channels import build_link
    from torchdfe.build.links import esn0_values
    from torchdfe.build.receivers import build_canceller, build_receivers, check_link, is_estimated
    from torchdfe.ops.backend import use_backend
    from torchdfe.report.progress import progress_bar
    from torchdfe.runs.folder import claim_output

    device, link = devices.choose_device(settings), build_link(settings)
    name, estimated = settings.receiver, is_estimated(settings, link.frame, link.length)
    build_canceller(settings.canceller, link.frame.constellation, settings)  # which checks the link

    def build(variant: ReceiverSettings) -> Any:
        receiver = build_receivers([name], link.frame, variant, estimated)[name]
        check_link(receiver, link, settings.channel)
        return receiver.to(device)

    shared = ("iterations", "rounds", "check_rule", "beta", "survivors")
    plain = ReceiverSettings(**{key: getattr(settings, key) for key in shared})
    learned = build(replace(plain, calibration=settings.calibration, canceller=settings.canceller))
    # A calibration gets no credit for what its canceller does.
    plain = replace(plain, canceller=settings.calibration and settings.canceller)
    has_predictor = hasattr(learned.equalizer, "predictor")
    alike = replace(plain, self_iterations=getattr(learned.equalizer, "self_iterations", None))
    analytic = {f"{kind}-wise": replace(plain, predictor=kind) for kind in ("symbol", "bit")}
    analytic = analytic if has_predictor else {"analytic": alike}
    receivers = {"learned": learned} | {key: build(one) for key, one in analytic.items()}
    needed = max(devices.link_bytes(link), devices.trellis_bytes(learned, link.frame, link.length))
    batch_size = devices.fit_batch_size(needed, device, settings.batch_size)
    link, snrs, seed = link.to(device), esn0_values(settings, link.frame), settings.seed
    with claim_output("compare", settings) as folder, use_backend(settings.backend):
        with progress_bar("tuning the baseline") as show:
            blocks = -(-settings.max_blocks // 2)
            batches = [min(batch_size, blocks - first) for first in range(0, blocks, batch_size)]
            best = tune(build, alike, CHOICES[name], link, snrs, *settings.target, batches, seed)
            comparison = Comparison(link, receivers | {"tuned": build(best)}, snrs)
            comparison.run(settings.max_blocks, batch_size, seed, lambda x: show(x, "comparing"))
            same, few = None, min(settings.max_blocks, _SAME_BLOCKS)
            if has_predictor:
                same = compare_predictors(
                    learned, link, snrs, blocks=few, batch_size=batch_size, seed=seed
                )
        shown = ("self_iterations", "survivors", "canceller", *CHOICES[name])
        chosen = {key: getattr(best, key) for key in shown if key in option_names(name)}
        entry = spell(name, {key: value for key, value in chosen.items() if value is not None})
        baselines = next(iter(analytic)), "tuned"
        gains = [comparison.gain("learned", x, *settings.target) for x in baselines]
        _save(comparison, same, gains, entry, settings, folder)
    _print(comparison.rows, same)
    _report(gains[0], "analytic", *settings.target)
    log.info("The best constants, chosen on other blocks, are those of %s", entry)
    _report(gains[1], "those", *settings.target)
    log.info("Wrote the tables and the plots to %s", folder)


def _save(
    comparison: "Comparison",
    same: "PredictorComparison | None",
    gains: list["Gain"],
    tuned: str,
    settings: Settings,
    folder: Path,
) -> None:
    from torchdfe.analysis.comparison import TunedGain
    from torchdfe.analysis.comparison_plot import comparison_figure
    from torchdfe.analysis.prediction_plane import draw_plane
    from torchdfe.build.links import title
    from torchdfe.report import style
    from torchdfe.report.board import Board
    from torchdfe.report.tables import write_csv

    write_csv(folder / "prediction.csv", comparison.rows)
    write_csv(folder / "results.csv", comparison.results())
    gain = gains[0]
    fair = TunedGain(gains[1].analytic_esn0_db, *gains[1][3:], tuned, settings.target_bler)
    write_csv(folder / "gain.csv", [(*gain, *fair)], (*gain._fields, *fair._fields))
    figure = comparison_figure(comparison.rows, title(settings), settings.target[0])
    style.save(figure, folder / "prediction.png")
    learned, snrs = comparison.receivers["learned"], comparison.esn0_db
    if same is not None:
        write_csv(folder / "predictors.csv", same.rows)
        same.plot(folder / "predictors.png")
        shown = tuple(sorted({min(1, learned.iterations), learned.iterations}))
        noise_var = 10 ** (-snrs[len(snrs) // 2] / 10)
        predictor: Any = learned.equalizer.predictor
        plane = draw_plane(learned.frame.constellation, predictor, shown, noise_var=noise_var)
        style.save(plane, folder / "plane.png")
    with contextlib.closing(Board(folder / "tensorboard", afresh=True)) as board:
        for row in comparison.rows:
            for field, (run, quantity) in _CURVES.items():
                if (value := getattr(row, field)) is not None:
                    board.add(f"{row.predictor} {run}", quantity, row.iteration, row.esn0_db, value)
        for one in same.rows if same else ():
            for field in ("error_db", "block_error_db"):
                place = one.iteration, one.esn0_db
                board.add(f"{one.predictor} raw", field, *place, getattr(one, field))


def _print(rows: "list[Prediction]", same: "PredictorComparison | None") -> None:
    from torchdfe.report.tables import print_table

    def table(title: str, rows: list[Any], cell: str) -> None:
        names, cells = [*dict.fromkeys(row.predictor for row in rows)], dict[Any, Any]()
        for row in rows:
            line = cells.setdefault((f"{row.esn0_db:.2f}", str(row.iteration)), ["-"] * len(names))
            line[names.index(row.predictor)] = cell.format(**row._asdict())
        print_table(title, ["Es/N0", "iteration", *names], [[*k, *x] for k, x in cells.items()])

    if rows[0].raw_var is None:
        table("BER / BLER", rows, "{ber:.2e} / {bler:.2e}")
    else:
        cell = "{raw_var:.1e} {predicted_var:.1e} {measured_var:.1e} {floored_share:4.0%}"
        table("Feedback variance: raw, used and measured, and the blocks floored", rows, cell)
    if same is not None:
        title = "Each predictor on the same inputs: the error in dB of its mean, and in a block"
        table(title, same.rows, "{error_db:5.2f} {block_error_db:5.2f}")
        for by_block, what in enumerate(["of the mean prediction", "in a block"]):
            errors = same.error_db(bool(by_block)).items()
            log.info("Error %s: %s", what, ", ".join(f"{name} {x:.2f} dB" for name, x in errors))


def _report(gain: "Gain", baseline: str, metric: str, target: float) -> None:
    head, (before, after, gain_db, low, high) = f"At {metric.upper()} {target:g}", gain[1:]
    if gain_db is None:
        missing = [name for name, x in [(baseline, before), ("learned", after)] if x is None]
        log.info(
            "%s the gain could not be measured: no two points with errors enclose it for %s. Widen "
            "--esn0 or make its steps finer, or raise --max-blocks.",
            *(head, " and ".join(missing)),
        )
        return
    if low is None or high is None:
        outcome = (
            f"a difference of {gain_db:.2f} dB. Its interval could not be measured, because a "
            "curve misses the target in too many resamples of the blocks: widen --esn0 around the "
            "crossing, or raise --max-blocks."
        )
    else:
        kind = "a gain of" if low > 0 else "a loss:" if high < 0 else "no gain beyond chance:"
        outcome = f"{kind} {gain_db:.2f} dB (95 %: {low:.2f} to {high:.2f})"
    log.info("%s: %s %.2f dB, learned %.2f dB, %s", head, baseline, before, after, outcome)
