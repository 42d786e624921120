"""Frequency-domain EP: against the IV DFE, and against the number of taps."""

from collections.abc import Iterator
from functools import partial

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement


def measure(case: Case) -> Iterator[Measurement]:
    """On a quarter of the standard case's blocks, each four times as long."""
    size, blocks = 4 * case.block_size, max(case.batch_size // 4, 1)
    on = partial(case.receiving, block_size=size, batch_size=blocks, channel="rayleigh:5", esn0=10)
    for work, (few, many) in {"no prefix": (0, 0), "with a prefix": (4, 199)}.items():
        calls = {
            "fd-ep, 5 taps": on(receiver="fd-ep", cyclic_prefix=few),
            "fd-ep, 200 taps": on(receiver="fd-ep", cyclic_prefix=many, channel="rayleigh:200"),
            "iv-dfe-ep, 2 self-iterations, 5 taps": on(self_iterations=2, cyclic_prefix=few),
        }
        yield from case.against_first(f"K = {size:,}, {work}", calls)
