"""The whole receiver: backends, options, threads, sizes and start-up."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import CALIBRATION, ESN0_DB, SELF_ITERATED
from torchdfe.errors import RunError
from torchdfe.runs.plan import StopRule
from torchdfe.simulation.sweep import run_sweep
from torchdfe.simulation.team import Team


def receiver(case: Case) -> Iterator[Measurement]:
    yield case.against_definitions("whole receiver", case.receiving())
    yield from case.against_first(
        "receiver's options",
        {
            "iv-dfe-ep": case.receiving(),
            "calibration": case.receiving(calibration=CALIBRATION),
            "calibration, 2 self-iterations": case.receiving(calibration=SELF_ITERATED),
            "early stop": case.receiving(early_stop=True),
            "tv-dfe-ep": case.receiving(receiver="tv-dfe-ep"),
            "list-dfe, 8 survivors": case.receiving(receiver="list-dfe", survivors=8),
            "list-dfe, 16 survivors": case.receiving(receiver="list-dfe", survivors=16),
        },
    )


def evaluation(
    case: Case, work: str = "", batches: int = 2, **changes: Any
) -> Iterator[Measurement]:
    """Sweep a few batches, so that none is left over from the call before."""
    trial, plan = case.trial(**changes)
    plan.stop, receive = StopRule(batches * plan.batch_size), case.receiving(**changes)

    def sweep() -> None:
        plan.tallies.clear()
        list(run_sweep(trial, plan, Team(case.device)))

    calls = {
        "receiver alone": lambda: all(receive() is not None for _ in range(batches)),
        "eval": sweep,
    }
    bits = plan.stop.max_blocks * trial.block.info_bits
    yield from case.against_first(work or "with transmitter, noise and counting", calls, bits)


def threads(case: Case) -> Iterator[Measurement]:
    most, receive = torch.get_num_threads(), case.receiving()

    def on(count: int) -> None:
        torch.set_num_threads(count)
        receive()

    if most > 1 and case.device.type == "cpu":
        try:
            calls: dict[str, Callable[[], Any]] = {
                "1 thread": partial(on, 1),
                f"{most} threads": partial(on, most),
            }
            yield from case.against_first("whole receiver", calls)
        finally:
            torch.set_num_threads(most)


def sizes(case: Case) -> Iterator[Measurement]:
    # Each at an SNR where its receiver converges, as in the standard case. On a whole batch the
    # definitions would take minutes.
    part = max(case.batch_size // 8, 1)
    variants: dict[str, dict[str, Any]] = {
        "batch 1": {"batch_size": 1, "esn0": 17},
        f"24 taps, batch {part}": {"channel": "rayleigh:24", "esn0": 12},
        f"256-QAM, batch {part}": {"modulation": "256qam", "esn0": 40},
        f"64-state code, batch {part}": {"code": "133,171", "esn0": 18},
    }
    for work, changes in variants.items():
        yield case.against_definitions(work, case.receiving(**{"batch_size": part} | changes))


def taps(case: Case) -> Iterator[Measurement]:
    blocks = max(case.batch_size // 16, 1)
    for length in (25, 64, 128, 250):
        link = partial(case.receiving, channel=f"rayleigh:{length}", batch_size=blocks)
        calls = {name: link(receiver=name) for name in ("list-dfe", "iv-dfe-ep")}
        yield from case.against_first(f"{length} taps, batch {blocks}", calls)


def scaling(case: Case) -> Iterator[Measurement]:
    yield from case.against_first(
        "whole receiver",
        {
            "standard case": case.receiving(),
            "10× the blocks": case.receiving(batch_size=10 * case.batch_size),
            "10× the block size": case.receiving(block_size=10 * case.block_size),
        },
    )


def start(case: Case) -> Iterator[Measurement]:
    """Time `torchdfe eval` of one block from its launch: to its first result, and to its exit."""

    def one_block(to_the_end: bool) -> None:
        flags = f"-m torchdfe eval --esn0 {ESN0_DB - 5} --max-blocks 1 --device {case.device.type}"
        with tempfile.TemporaryDirectory() as out:
            command, results = (
                [sys.executable, *flags.split(), "--out", out],
                Path(out, "results.csv"),
            )
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
                while not to_the_end and process.poll() is None:
                    if results.exists():
                        process.kill()
                    time.sleep(0.005)
            if not results.exists():
                raise RunError("torchdfe eval wrote no results, so its start is not timed")

    calls: dict[str, Callable[[], Any]] = {
        "import torch": partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True),
        "eval, to its first result": partial(one_block, False),
        "eval, to its plot and exit": partial(one_block, True),
    }
    yield from case.against_first("a new process", calls)
