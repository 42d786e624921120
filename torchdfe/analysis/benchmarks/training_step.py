"""A training step, forward and backward: its time and its memory."""

from collections.abc import Iterator

from torch import Tensor

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.memory import can_measure, peak_memory
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import training


def measure(case: Case) -> Iterator[Measurement]:
    def same_gradient(found: Tensor, expected: Tensor) -> bool:
        return bool((found - expected).norm() < 0.02 * expected.norm())

    yield case.against_definitions("training step", training(case.size), same_gradient)
    if can_measure(case):
        fused, plain = (peak_memory(case, training, name) for name in (case.fused, "torch"))
        yield Measurement("training step's memory", case.fused, "torch", fused, plain, "MiB")
