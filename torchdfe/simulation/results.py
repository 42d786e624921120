"""A sweep's results as rows, and its progress as a file."""

from pathlib import Path

from torchdfe.errors import InputError
from torchdfe.report.result import Result
from torchdfe.simulation.folder import read_json, write_json
from torchdfe.simulation.sweep import Sweep
from torchdfe.simulation.tally import Errors, Tally, ber_interval


def results(sweep: Sweep) -> list[Result]:
    frame, rows = sweep.link.frame, []
    for name in sweep.receivers:
        for point, esn0_db in enumerate(sweep.esn0_db):
            tally = sweep.tally(name, point)
            bits = tally.blocks * frame.info_bits
            snr = round(esn0_db, 9), round(frame.ebn0_db(esn0_db), 9)
            for iteration, errors in enumerate(tally.errors):
                counts = tally.blocks, bits, errors.bits, errors.blocks
                interval = ber_interval(errors, tally.blocks, frame.info_bits)
                rates = errors.bits / bits, *interval, errors.blocks / tally.blocks
                cost = round(tally.seconds, 6), sweep.stop.ends_point(tally)
                rows.append(Result(name, *snr, iteration, *counts, *rates, *cost))
    return rows


def save_progress(tallies: dict[tuple[str, int], Tally], path: Path) -> None:
    write_json(path, {"tallies": [[*key, *tally] for key, tally in tallies.items()]})


def load_progress(path: Path) -> dict[tuple[str, int], Tally]:
    if not path.exists():
        return {}
    stored = read_json(path)
    try:
        return {
            (name, point): Tally(
                int(batches), int(blocks), float(seconds), tuple(Errors(*row) for row in errors)
            )
            for name, point, batches, blocks, seconds, errors in stored["tallies"]
        }
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged; remove it to start the run again") from None
