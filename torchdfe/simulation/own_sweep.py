"""The sweep of `torchdfe eval` and the search of `torchdfe table`, for a user's own modules."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torchdfe.build.devices import default_batch_size
from torchdfe.checks import as_real, check_module
from torchdfe.errors import InputError, check_count, check_number, wrong_type
from torchdfe.limits import MAX_SNR_DB, MAX_SWEEP_POINTS
from torchdfe.link.link import Link
from torchdfe.report.board import Board
from torchdfe.report.progress import progress_bar
from torchdfe.report.result import Result
from torchdfe.report.sweep_result import SweepResult
from torchdfe.runs.plan import Lowest, Plan, StopRule
from torchdfe.runs.results import results
from torchdfe.settings.values import sweep as read_sweep
from torchdfe.simulation.link_trial import LinkTrial
from torchdfe.simulation.no_isi import no_isi_rows
from torchdfe.simulation.search import Goal, RequiredSNR, outcome, run_search
from torchdfe.simulation.sweep import run_sweep
from torchdfe.simulation.team import Team


def sweep(
    receivers: nn.Module | Mapping[str, nn.Module],
    link: Link,
    esn0_db: Any = None,
    *,
    ebn0_db: Any = None,
    max_blocks: int = 20_000,
    target_errors: int = 200,
    min_ber: float = 0.0,
    min_bler: float = 0.0,
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool = True,
    tensorboard: str | os.PathLike[str] | None = None,
) -> SweepResult:
    """Measure BER and BLER over SNRs, with the blocks and the counts of `torchdfe eval`.

    Args:
        receivers: A module, or several by name, on the link's device. Each is called as
            `TurboReceiver` is, in evaluation mode and without gradients. It returns a
            `Reception`, or the information bits' LLRs, [B, info_bits] or [B, passes, info_bits].
        link: What sends the blocks. All receivers get the same ones.
        esn0_db: The SNRs: a number, several, or text such as `"10:16:2"`.
        ebn0_db: The same as Eb/N0, in place of `esn0_db`.
        max_blocks: A point ends after this many blocks,
        target_errors: or after this many block errors in the last pass; 0 for never.
        min_ber: A receiver's sweep ends after a point with a lower BER,
        min_bler: or with a lower BLER.
        batch_size: By default one that fits.
        seed: The same seed and batch size give the same counts.
        progress: Show a bar in a terminal or a notebook.
        tensorboard: A folder for curves of the finished points.
    """
    trial, batch_size = as_trial(receivers, link, batch_size, seed)
    if (esn0_db is None) == (ebn0_db is None):
        raise InputError("give the SNRs as either esn0_db or ebn0_db")
    if not isinstance(tensorboard, str | os.PathLike | None):
        raise wrong_type("tensorboard", "None or a folder's name", tensorboard)
    lowest = Lowest(
        check_number("min_ber", min_ber, 0, 1), check_number("min_bler", min_bler, 0, 1)
    )
    frame, axis = link.frame, "esn0" if ebn0_db is None else "ebn0"
    snrs = decibels(f"{axis}_db", esn0_db if ebn0_db is None else ebn0_db)
    stop = StopRule(
        _count("max_blocks", max_blocks, 1), _count("target_errors", target_errors, 0), lowest
    )
    snrs = snrs if ebn0_db is None else [frame.esn0_db(snr) for snr in snrs]
    run = Plan(trial.block, snrs, stop, batch_size)

    def rows() -> list[Result]:
        curves = run.tallies.items()
        return [row for name, own in curves for row in results(name, name, own, run.block, lowest)]

    with contextlib.ExitStack() as stack:
        stack.enter_context(evaluating(nn.ModuleList(trial.receivers.values())))
        show = stack.enter_context(progress_bar("starting", hidden=not progress))
        board, shown = None, 0
        if tensorboard is not None:
            board = stack.enter_context(contextlib.closing(Board(Path(tensorboard).expanduser())))
        for status in run_sweep(trial, run, Team(frame.block_index.device)):
            show(*status)
            finished = sum(x.complete for own in run.tallies.values() for x in own.values())
            if board and finished > shown:
                board.show(rows(), axis)
                shown = finished
    return SweepResult(rows(), no_isi=partial(no_isi_rows, link))


def required_snr(
    receiver: nn.Module,
    link: Link,
    *,
    bler: float | None = None,
    ber: float | None = None,
    precision: float = 0.1,
    max_blocks: int = 1_000_000,
    batch_size: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> RequiredSNR:
    """Find the SNR at which the last pass has a target error rate, as `torchdfe table` does.

    Args:
        receiver: Any module that `sweep` takes, on the link's device.
        link: What sends the blocks.
        bler: The target; or
        ber: the target as a BER.
        precision: The width in dB that the 95 % interval may have.
        max_blocks: The most blocks at one SNR.
        batch_size: By default one that fits.
        seed: The same seed and batch size give the same result.
        progress: Show a bar in a terminal or a notebook.
    """
    check_module("receiver", receiver)
    trial, batch_size = as_trial(receiver, link, batch_size, seed)
    if (bler is None) == (ber is None):
        raise InputError("give the target as either bler or ber")
    metric, target = ("bler", bler) if ber is None else ("ber", ber)
    target, precision = (
        check_number(metric, target, 0, 1),
        check_number("precision", precision, 1e-3, 10),
    )
    goal = Goal(metric, target, precision).checked()
    plan = Plan(trial.block, (), StopRule(_count("max_blocks", max_blocks, 1)), batch_size)
    with evaluating(receiver), progress_bar("starting", hidden=not progress) as show:
        for status in run_search([goal], trial, plan, Team(link.frame.block_index.device)):
            show(*status)
    return outcome(plan, next(iter(trial.receivers)), goal)


def as_trial(
    receivers: Any, link: Link, batch_size: int | None, seed: int
) -> tuple[LinkTrial, int]:
    if not isinstance(link, Link):
        raise InputError(f"link must be a Link, got {type(link).__name__}; receivers come first")
    if batch_size is None:
        batch_size = default_batch_size(link, link.frame.block_index.device)
    trial = LinkTrial(link, _named(receivers), _count("seed", seed, 0))
    return trial, _count("batch_size", batch_size, 1)


def _named(receivers: Any) -> dict[str, nn.Module]:
    if isinstance(receivers, Mapping | nn.ModuleDict):
        named = {str(name): module for name, module in receivers.items()}
    else:
        named = {type(getattr(receivers, "equalizer", receivers)).__name__: receivers}
    are_modules = all(isinstance(one, nn.Module) and name for name, one in named.items())
    if not named or not are_modules or isinstance(receivers, nn.ModuleList):
        raise InputError("receivers must be an nn.Module, or a dictionary of them by name")
    return named


def decibels(name: str, values: Any) -> list[float]:
    if isinstance(values, str):
        return list(read_sweep(values))
    snrs = as_real(name, values)
    check_count(f"the number of SNRs in {name}", snrs.numel(), 1, MAX_SWEEP_POINTS)
    if not snrs.abs().max() <= MAX_SNR_DB:
        raise InputError(f"{name} must be from -{MAX_SNR_DB} to {MAX_SNR_DB} dB")
    return snrs.flatten().tolist()


def _count(name: str, value: Any, low: int) -> int:
    """Take 1e6 too."""
    whole = isinstance(value, float) and value.is_integer()
    return check_count(name, int(value) if whole else value, low)


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
