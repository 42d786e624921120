"""Batches that fill a GPU. Their sizes are for the default `--batch-size`, and follow it."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch

from torchdfe.analysis.benchmarks import ldpc
from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.memory import can_measure, peak_memory
from torchdfe.analysis.benchmarks.receivers import evaluation
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import SELF_ITERATED, receiving
from torchdfe.checks import value_checks
from torchdfe.graphs import Graphed
from torchdfe.settings.train import TrainSettings
from torchdfe.simulation.link_trial import draw_batch

_log = logging.getLogger("torchdfe")
_RECEPTIONS: list[tuple[str, int, dict[str, Any]]] = [
    ("the standard case", 65_536, {}),
    ("the standard case", 2_048, {}),
    ("a calibration, 2 self-iterations", 65_536, {"calibration": SELF_ITERATED}),
    ("the 64-state code", 16_384, {"code": "133,171"}),
    ("256-QAM", 8_192, {"modulation": "256qam", "esn0": 35}),
    ("list-dfe", 65_536, {"receiver": "list-dfe"}),
    ("fd-ep", 65_536, {"receiver": "fd-ep"}),
    ("tv-dfe-ep", 2_048, {"receiver": "tv-dfe-ep"}),
    (
        "map, QPSK on Proakis B",
        2_048,
        {"receiver": "map", "modulation": "qpsk", "channel": "proakis-b"},
    ),
]
# The last is the case that NVIDIA gives for cuPHY: lifting size 384, and eight rows of checks.
_CODES = (4096, 2048, 8192), (16896, 8448, 2048), (10752, 8448, 2048)
_LDPC_LINK = {"code": "5g", "modulation": "qpsk", "channel": "1", "esn0": 2, "block_size": 2048}


def _reception(case: Case, work: str, **changes: Any) -> Iterator[Measurement]:
    trial, plan = case.trial(**changes)
    sent, (receiver,) = (
        draw_batch(trial.link, plan.batch_size, plan.esn0_db[0], 0, 0),
        trial.receivers.values(),
    )

    @torch.no_grad()
    def decide(receiver: Any, *inputs: Any) -> torch.Tensor:
        with value_checks(False):
            return receiver(*inputs).bits

    forms: dict[str, Any] = {"eager": decide, "replayed": Graphed(decide, work)}
    calls: dict[str, Any] = {
        name: partial(form, receiver, *sent[2:]) for name, form in forms.items()
    }
    calls["replayed"]()  # the race's warm-up then captures it
    return case.against_first(f"{work}, {plan.batch_size:,} blocks", calls, sent.bits.numel())


def _training(case: Case, train: Callable[[TrainSettings], None]) -> Measurement:
    """Two runs of `train` differ by their further steps. One before them compiles the kernels."""
    few, more, times = 3, 1 + round(100 * case.seconds), []
    flags = {"esn0": "12:16", "device": case.device.type, "block_size": case.block_size}
    flags |= {
        "batch_size": max(case.batch_size // 4, 1),
        "validation_blocks": 4,
        "validate_every": 10**6,
    }
    for steps in (few, few, few + more):
        with tempfile.TemporaryDirectory() as out, mock.patch.object(_log, "disabled", True):
            start = time.perf_counter()
            train(TrainSettings.parse(flags | {"steps": steps, "out": out}))
            times.append(time.perf_counter() - start)
    return Measurement(
        "train", "a step", "its start", max(times[2] - times[1], 1e-6) / more, times[1]
    )


def measure(case: Case, train: Callable[[TrainSettings], None]) -> Iterator[Measurement]:
    def scaled(blocks: int) -> int:
        return max(blocks * case.batch_size // 1024, 1)

    yield from evaluation(case, "eval of the standard case", 32, batch_size=scaled(65_536))
    for work, blocks, changes in _RECEPTIONS:
        yield from _reception(case, work, batch_size=scaled(blocks), **changes)
    if can_measure(case):
        cases = (Case(case.device, scaled(n), case.block_size, 0) for n in (65_536, 2_048))
        large, small = (peak_memory(one, receiving, case.fused) for one in cases)
        yield Measurement(
            "the standard case's memory", "the large batch", "the small", large, small, "MiB"
        )
    yield _training(case, train)
    for coded_bits, info_bits, words in _CODES:
        yield from ldpc.both_rules(case, coded_bits, info_bits, scaled(words))
    yield from ldpc.against_sionna(case, scaled(4096))
    yield from evaluation(
        case, "eval of 5G LDPC, QPSK on AWGN", 8, batch_size=scaled(16_384), **_LDPC_LINK
    )
