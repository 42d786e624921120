"""What fading costs, and how a reception grows with the length of a codeword."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.memory import can_measure, peak_memory
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import Size

_HF = {"channel": "hf-poor", "modulation": "16qam", "code": "133,171", "rate": "3/4", "esn0": 18}
_HF |= {"pilots": 31, "channel_length": 16, "iterations": 1}
_BLOCKS = 72  # for the standard case's block size


def _codeword(times: int, csi: str, size: Size) -> Callable[[], Any]:
    blocks = max(times * _BLOCKS * size.block_size // 256, 1)
    case = Case(torch.device(size.device), 1, 256, 0.0)
    return case.receiving(**_HF, codeword_blocks=blocks, csi=csi)


def measure(case: Case) -> Iterator[Measurement]:
    for receiver in ("iv-dfe-ep", "list-dfe"):
        for channel in ("rayleigh:5", "rayleigh:9"):
            link = partial(case.receiving, receiver=receiver, channel=channel, esn0=10)
            calls = {"constant": link(), "fading": link(doppler=1e-3)}
            yield from case.against_first(f"{receiver}, {channel}", calls)
    names = "one codeword", "10× as long"
    for csi in ("known", "estimated"):
        work, loads = f"hf-poor, {csi}", [partial(_codeword, times, csi) for times in (1, 10)]
        calls = {name: load(case.size) for name, load in zip(names, loads, strict=True)}
        yield from case.against_first(work, calls)
        if can_measure(case):
            short, long = (peak_memory(case, load, case.fused) for load in loads)
            yield Measurement(f"{work}: memory", *names[::-1], long, short, "MiB")
