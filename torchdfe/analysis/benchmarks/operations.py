"""Each operation against its definition, on the inputs that the running receiver gives it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from torchdfe import ops
from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.torch_private import TorchDispatchMode


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: dict[str, list[Any]] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace == "torchdfe":
            self.calls.setdefault(func._opname, []).append(args[1:])
        return func(*args, **(kwargs or {}))


def measure(case: Case) -> Iterator[Measurement]:
    """Time all of an operation's calls in one reception, so that the rows add up to its time."""
    receive = case.receiving()
    with _Recorder() as recorder:
        receive()

    @torch.no_grad()
    def replay(name: str) -> Any:
        for arguments in recorder.calls[name]:
            outputs = getattr(ops, name)(*arguments)
        return outputs

    for name, calls in recorder.calls.items():
        yield case.against_definitions(f"{name}, {len(calls)} calls", partial(replay, name))
