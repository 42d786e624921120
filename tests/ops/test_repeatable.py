"""On a GPU, some of PyTorch's operators add in an order that varies. No receiver may use one."""

import pytest
import torch

import torchdfe as td
from tests.helpers import seeded
from tests.ops import cases, ldpc_cases
from torchdfe.analysis.benchmarks.host import Launches
from torchdfe.ops.definitions import ldpc
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.torch_private import TorchDispatchMode

FADING = td.FadingChannel([0, -3, -3], doppler=2e-3, antennas=2)
LINKS = {
    "pilots": ({"code": td.ConvolutionalCode("7,5"), "pilots": 3, "blocks": 2}, FADING),
    "rotation": ({"code": td.ConvolutionalCode("7,5"), "rotation": [1, 1j, -1]}, "proakis-b"),
    "tail-biting": (
        {"code": td.ConvolutionalCode("3,1", termination="tail-biting"), "blocks": 2},
        "proakis-b",
    ),
}


class Unordered(TorchDispatchMode):
    """Notes the sums into a place that an index names twice, and running sums."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if name in ("index_add", "scatter_add", "scatter_reduce"):
            index = args[2].sort(args[1] if args[2].dim() > 1 else 0).values
            if (index.diff(dim=args[1] if index.dim() > 1 else 0) == 0).any():
                self.found.add(name)
        elif name == "cumsum" and (args[0].is_floating_point() or args[0].is_complex()):
            self.found.add(name)
        return func(*args, **(kwargs or {}))


def test_the_mode_finds_one():
    with Unordered() as mode:
        torch.zeros(2).index_add(0, torch.tensor([1, 0, 1]), torch.ones(3))
    assert mode.found == {"index_add"}


@pytest.mark.parametrize("kind", [td.IVDFE, td.ListDFE])
@pytest.mark.parametrize("name", LINKS)
def test_a_reception_and_its_gradient(name, kind):
    frame = td.Frame("qpsk", block_size=48, **LINKS[name][0])
    sent = td.Link(frame, LINKS[name][1])(2, 8.0, seeded())
    sent = sent._replace(samples=sent.samples.requires_grad_())
    receiver = td.TurboReceiver(frame, kind("qpsk"), iterations=1)
    with Unordered() as mode:
        receiver(*arguments(receiver, sent)).llr.sum().backward()
    assert not mode.found


@pytest.mark.parametrize(
    "case", [(ldpc_cases.ldpc, 2, 1), (cases.list_search, 2, 2, 1, 2, 2)], ids=cases.case_id
)
def test_the_definitions_sort_their_sums_off_the_cpu(case):
    operation, values = cases.arguments(case)
    with td.use_backend("torch"), Launches() as launches:
        operation(*(x.to("meta") if torch.is_tensor(x) else x for x in values))
    assert "aten.index_put.default" in launches.counts
    assert not [
        name for name in launches.counts if name.split(".")[1] in ("index_add", "scatter_add")
    ]


def test_the_sorted_sum_is_the_sum(monkeypatch):
    places, values = torch.tensor([2, 0, 2]), torch.tensor([[1.0, 2, 4], [8, 16, 32]])
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert ldpc.added(torch.ones(2, 3), places, values).tolist() == [[3, 1, 6], [17, 1, 41]]
