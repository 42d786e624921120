"""A training step, forward and backward: its time and its memory."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchdfe.analysis.benchmarks.case import Case, on_backend
from torchdfe.analysis.benchmarks.timing import Measurement


def _step(case: Case) -> Callable[[], Tensor]:
    sweep = case.sweep(calibration="proakis-c-8psk-r12")
    sent, receiver = case.batch(sweep), sweep.receivers["iv-dfe-ep"].requires_grad_()

    def step() -> Tensor:
        llr = receiver(sent.samples, sent.taps, sent.noise_var).llr
        loss = binary_cross_entropy_with_logits(llr, (1.0 - sent.bits[:, None]).expand_as(llr))
        gradients = torch.autograd.grad(loss, list(receiver.parameters()))
        return torch.cat([gradient.flatten() for gradient in gradients])

    return step


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def _peak_memory(case: Case, backend: str) -> int:
    """Return how far a step raises the memory of a fresh process that has loaded its kernels."""
    on_backend(backend, _step(replace(case, batch_size=1)))
    step = _step(case)
    if case.device.type == "cuda":
        before = torch.cuda.memory_allocated()
        on_backend(backend, step)
        return torch.cuda.max_memory_allocated() - before
    before = _resident("VmRSS")
    on_backend(backend, step)
    return max(_resident("VmHWM") - before, 1)


def measure(case: Case) -> Iterator[Measurement]:
    def same_gradient(found: Tensor, expected: Tensor) -> bool:
        return bool((found - expected).norm() < 0.02 * expected.norm())

    yield case.against_definitions("training step", _step(case), same_gradient)
    if sys.platform == "linux" or case.device.type == "cuda":
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            peaks = list(pool.map(_peak_memory, [case] * 2, [case.fused, "torch"]))
        yield Measurement(
            "training step's memory", case.fused, "torch", peaks[0] / 2**20, peaks[1] / 2**20, "MiB"
        )
