"""How far a workload raises the memory of a fresh process that has loaded its kernels."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchdfe.analysis.benchmarks.case import Case, on_backend
from torchdfe.analysis.benchmarks.workloads import Size

Workload = Callable[[Size], Callable[[], Any]]


def can_measure(case: Case) -> bool:
    return sys.platform == "linux" or case.device.type == "cuda"


def peak_memory(case: Case, workload: Workload, backend: str) -> float:
    """In MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_rise, case, workload, backend).result() / 2**20


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def _rise(case: Case, workload: Workload, backend: str) -> int:
    # The least that runs the same kernels: a batch of 16 fills their lanes.
    on_backend(backend, workload(case.size._replace(batch_size=16, block_size=4)))
    call = workload(case.size)
    if case.device.type == "cuda":
        before = torch.cuda.memory_allocated()
        on_backend(backend, call)
        return torch.cuda.max_memory_allocated() - before
    before = _resident("VmRSS")
    on_backend(backend, call)
    return max(_resident("VmHWM") - before, 1)
