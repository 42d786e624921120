"""What can be proved of the GPU path without a GPU."""

import collections

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdfe as td
from tests.helpers import make_link, receive, seeded
from tests.ops import cases
from torchdfe.ops import fallback, registry
from torchdfe.simulation.tally import block_errors

SMALL = [
    (cases.soft_map, 2, 3, 2),
    (cases.demap, 2, 3, 2),
    (cases.feedback, 2, 3, 2, 2),
    (cases.bcjr, 2, 5, "7,5"),
    (cases.correlate, 2, 5, 3, 1, 4),
    (cases.convolve, 2, 3, 2, 2, True),
    (cases.filters, 2, 2, 1, 2),
    (cases.rearrange, 2, 5, 4, 1.0),
    (cases.perceptron, 2, 2, 2),
    (cases.prediction, 2, 2, 1, True, True),
    (cases.weigh, 2, 3),
    (cases.mean_square, 2, 3, True),
    (cases.time_varying, 2, 2, 1, 2, "ep"),
    (cases.tail_biting, 2, 3, "7,5"),
    (cases.channel_trellis, 2, 2, 1, 2),
    (cases.whiten, 2, 2, 2),
    (cases.list_search, 2, 2, 1, 2, 1),
]


def test_every_operator_is_listed():
    names = {name for name in torch.ops.torchdfe if not name.endswith("_backward")}
    assert names == {case[0].__name__ for case in SMALL}


@pytest.mark.parametrize("case", SMALL, ids=cases.case_id)
def test_opcheck(case):
    name, values = case[0].__name__, cases.arguments(case)[1]
    operator = getattr(torch.ops.torchdfe, name)
    results = [torch.library.opcheck(operator, ("numba", *cases.with_gradients(values)))]
    if hasattr(torch.ops.torchdfe, f"{name}_backward"):
        outputs = tree_leaves(operator("numba", *values))
        backward = getattr(torch.ops.torchdfe, f"{name}_backward")
        results.append(torch.library.opcheck(backward, (outputs, outputs, "numba", *values)))
    assert {value for result in results for value in result.values()} == {"SUCCESS"}


def learned_receiver(link, iterations=1):
    calibration = td.Calibration.load("proakis-c-8psk-r12-si2").requires_grad_()
    equalizer = td.IVDFE(link.frame.constellation, calibration=calibration)
    return td.TurboReceiver(link.frame, equalizer, iterations=iterations)


@pytest.mark.parametrize("learned", [False, True])
def test_compiles_as_one_graph(learned):
    link = make_link(block_size=8)
    sent, equalizer = link(3, 9.0, seeded()), td.IVDFE(link.frame.constellation, prediction_steps=1)
    receiver = td.TurboReceiver(link.frame, equalizer, iterations=1)
    if learned:
        receiver = learned_receiver(link)
        receiver.equalizer.prediction_steps = 1
    found = []
    for module in (
        receiver,
        torch.compile(receiver, fullgraph=True, backend="eager" if learned else "aot_eager"),
    ):
        samples = sent.samples.clone().requires_grad_()
        llr = module(samples, sent.taps, sent.noise_var).llr
        found.append([llr, *torch.autograd.grad(llr.sum(), samples)])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-3)


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.devices = collections.Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[str(func)] += 1
        out = func(*args, **(kwargs or {}))
        self.devices |= {
            x.device.type for x in tree_leaves((args, out)) if torch.is_tensor(x) and x.dim()
        }
        return out


def test_no_tensor_stays_behind_no_value_is_read_and_launches_do_not_depend_on_k():
    """A meta tensor has no values, so reading one would raise."""
    counts = []
    for size in (16, 200):
        link = make_link(channel="rayleigh:3", block_size=size)
        receiver = learned_receiver(link).to("meta")
        link.to("meta")
        with td.use_backend("triton"), Launches() as launches:
            sent = link(5, 10.0)
            llr = receive(receiver, sent._replace(taps=sent.taps.requires_grad_())).llr
            llr.sum().backward()
            block_errors(llr[:, -1], sent.bits)
        assert launches.devices == {"meta"}
        counts.append(launches.counts)
    assert counts[0] == counts[1]
    assert counts[0]["torchdfe.feedback_backward.default"] == 6


def test_cuda_tensors_choose_triton():
    assert registry.backend_for(torch.device("cuda")) == "triton"
    with td.use_backend("numba"), pytest.raises(td.InputError, match="runs on the CPU"):
        registry.backend_for(torch.device("cuda"))


@pytest.mark.parametrize(
    "failure", [ImportError("No module named 'triton'"), RuntimeError("ptxas")]
)
def test_a_triton_failure_warns_once_and_runs_the_definitions(failure, monkeypatch):
    def broken(backend, name):
        raise failure

    monkeypatch.setattr(registry, "_kernels", broken)
    monkeypatch.setattr(fallback, "_failed", set())
    with pytest.warns(RuntimeWarning, match="Triton kernels are unavailable") as caught:  # noqa: PT031
        for case in SMALL[:4]:
            cases.assert_matches_definition(*cases.arguments(case), "triton")
    assert len(caught) == 1
