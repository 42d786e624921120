"""What is left when the kernels are short, as on a GPU: the host's time, and its launches."""

import collections
from collections.abc import Iterator
from typing import Any

import torch

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import ESN0_DB, SELF_ITERATED, SMALL_BLOCK
from torchdfe.link.link import Link
from torchdfe.ops.backend import use_backend
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.torch_private import TorchDispatchMode, tree_leaves

_FADING = {"channel": "rayleigh:3", "doppler": 1e-3, "antennas": 2}
_RECEIVERS: dict[str, dict[str, Any]] = {
    "iv-dfe-ep": {},
    "2 self-iterations": {"self_iterations": 2},
    "calibration, 2 self-iterations": {"calibration": SELF_ITERATED},
    "iv-dfe-ep, fading": _FADING,
    "iv-dfe-ep, 5G LDPC": {"code": "5g"},
    "fd-ep": {"receiver": "fd-ep"},
    "list-dfe": {"receiver": "list-dfe"},
    "list-dfe, fading": {"receiver": "list-dfe", **_FADING},
}


class Launches(TorchDispatchMode):
    """Counts what a device would run, and the bytes of the arguments and results."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: collections.Counter[str] = collections.Counter()
        self.devices: set[str] = set()
        self.bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, out)) if torch.is_tensor(x)]
        self.devices |= {x.device.type for x in tensors if x.dim()}
        if not (func.is_view or "empty" in str(func) or "_unsafe_view" in str(func)):
            self.counts[str(func)] += 1
            self.bytes += sum(x.nbytes for x in tensors)
        return out


def count_launches(link: Link, receiver: torch.nn.Module, blocks: int) -> Launches:
    """Move both to the meta device, which needs no GPU, and count one reception there."""
    receiver.to("meta")
    with use_backend("triton"), torch.no_grad():
        sent = link.to("meta")(blocks, ESN0_DB)
        with Launches() as launches:
            receiver(*arguments(receiver, sent))
    return launches


def measure(case: Case) -> Iterator[Measurement]:
    small = {"batch_size": 1, "block_size": SMALL_BLOCK}
    calls = {name: case.receiving(**small, **changes) for name, changes in _RECEIVERS.items()}
    yield from case.against_first(f"one block of {SMALL_BLOCK} symbols", calls)

    counted = {}
    for name, changes in _RECEIVERS.items():
        trial, plan = case.trial(**changes)
        (receiver,) = trial.receivers.values()
        launches = count_launches(trial.link, receiver, plan.batch_size)
        counted[name] = launches.counts.total(), launches.bytes / plan.batch_size / 1e3
    (first, references), *others = counted.items()
    for index, unit in enumerate(["operations", "kB a block"]):
        for name, values in others:
            work = "handed to a GPU"
            yield Measurement(work, name, first, values[index], references[index], unit)
