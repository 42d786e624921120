"""The error rates that turbo equalization can approach: those of a link without interference."""

from collections.abc import Sequence

from torchdfe.build.devices import default_batch_size
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.link.link import Link
from torchdfe.link.matched import without_interference
from torchdfe.receiver.turbo_receiver import TurboReceiver
from torchdfe.report.result import Result
from torchdfe.runs.plan import Lowest, Plan, StopRule
from torchdfe.runs.results import results
from torchdfe.simulation.link_trial import LinkTrial
from torchdfe.simulation.sweep import run_sweep
from torchdfe.simulation.team import Team

_NAME, _STEP_DB, _BLOCK_ERRORS = "no ISI", 1.0, 100
_FURTHEST = 40  # steps below the lowest SNR


def no_isi_rows(link: Link, measured: Sequence[Result]) -> list[Result]:
    """Measure the bound over the error rates of the `measured` rows, with their iterations.

    It may lie far to their left, so it begins where it is as poor as they are at their worst.
    """
    frame, matched = link.frame, without_interference(link)
    device, passes = frame.block_index.device, max(row.iteration for row in measured)
    receiver = TurboReceiver(frame, MAPEqualizer(frame.constellation), iterations=passes).to(device)
    trial, snrs = LinkTrial(matched, {_NAME: receiver}, 0), [row.esn0_db for row in measured]
    seen = [row.ber for row in measured if row.ber] or [1e-2]
    stop = StopRule(max(row.blocks for row in measured), _BLOCK_ERRORS, Lowest(min(seen)))
    points = [min(snrs) + _STEP_DB * i for i in range(int((max(snrs) - min(snrs)) / _STEP_DB) + 1)]
    plan = Plan(trial.block, points, stop, default_batch_size(matched, device))
    for below in range(1, _FURTHEST + 1):
        list(run_sweep(trial, plan, Team(device)))
        rows = list(results(_NAME, _NAME, plan.tallies[_NAME], trial.block, stop.lowest))
        if rows[receiver.iterations].ber >= min(max(seen), 1e-2):
            break
        plan.esn0_db = [min(snrs) - _STEP_DB * below, *plan.esn0_db]
    return rows
