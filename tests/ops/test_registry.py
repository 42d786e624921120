"""What can be proved of the GPU path without a GPU."""

import importlib.util
import re
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchdfe as td
from tests.helpers import make_link, receive, seeded
from tests.ops import cases, parity
from tests.ops.cases import SMALL
from torchdfe.analysis.benchmarks import host
from torchdfe.analysis.benchmarks.host import Launches
from torchdfe.ops import fallback, registry
from torchdfe.runs.tally import block_errors


def test_every_operator_is_listed():
    names = {name for name in torch.ops.torchdfe if not name.endswith("_backward")}
    assert names == {case[0].__name__ for case in SMALL}


def by_definition(_backend, _kernel, definition):
    with mock.patch.object(fallback, "_failed", {"triton"}):
        return fallback.or_definition("triton", None, definition)


@pytest.mark.parametrize("case", SMALL, ids=cases.case_id)
def test_opcheck(case, monkeypatch):
    name, values = case[0].__name__, cases.arguments(case)[1]
    operator = getattr(torch.ops.torchdfe, name)
    on_cpu = importlib.util.find_spec(f"torchdfe.ops.cpu.{name}")
    on_cpu = on_cpu and name not in parity.FORWARD_ONLY_ON_CPU
    if not on_cpu:
        monkeypatch.setattr(registry, "or_definition", by_definition)
    leaves = values if name in parity.FORWARD_ONLY else parity.with_gradients(values)
    results = [torch.library.opcheck(operator, ("numba", *leaves))]
    if on_cpu and hasattr(torch.ops.torchdfe, f"{name}_backward"):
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


@pytest.mark.parametrize("termination", ["zero", "tail-biting"])
@pytest.mark.parametrize(
    "kind", [td.IVDFE, td.ListDFE, td.TVEqualizer, td.MAPEqualizer, td.FDEqualizer]
)
def test_no_receiver_launches_for_each_symbol(kind, termination):
    counts = []
    for size in (32, 64):
        frame = td.Frame(
            "qpsk", td.ConvolutionalCode("7,5", termination=termination), block_size=size
        )
        fading = td.FadingChannel([0, -3, -3], doppler=1e-3, antennas=2)
        link = td.Link(frame, "proakis-b" if kind is td.FDEqualizer else fading)
        receiver = td.TurboReceiver(frame, kind("qpsk"), iterations=1)
        counts.append(set(host.count_launches(link, receiver, 8).counts.items()))
    assert sum(n for _, n in counts[1]) < sum(n for _, n in counts[0]) + 32
    assert not [name for name, _ in counts[1] if "cholesky" in name]


@pytest.mark.parametrize("kind", [td.IVDFE, td.IVLE, td.TVEqualizer])
def test_no_definition_solves_in_a_way_that_waits_for_the_host(kind):
    """On CUDA, LU waits once the window exceeds 16, and all calls without `_ex` always do."""
    link = make_link(channel="proakis-c", block_size=4)
    equalizer, sent = kind("8psk"), link(2, 9.0, seeded())
    with td.use_backend("torch"), td.value_checks(False), Launches() as launches:
        receive(equalizer, sent)
    waiting = {name.split(".")[1] for name in launches.counts if re.search("linalg|scalar_d", name)}
    assert waiting == {"linalg_cholesky_ex", "linalg_solve_triangular"}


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


def test_a_frame_with_pilots_copies_its_layout_to_the_device_only_when_it_changes():
    link = make_link(pilots=4, blocks=2)
    receiver = td.TurboReceiver(link.frame, td.IVDFE("8psk"), iterations=1)
    state = link.frame.state_dict()
    receiver.to("meta")

    def devices(taps):
        samples = torch.empty(3, link.frame.size + taps - 1, dtype=torch.cfloat, device="meta")
        with td.use_backend("triton"), Launches() as launches:
            receiver(samples, samples[:, :taps], 0.1)
        return launches.devices

    assert [devices(taps) == {"meta"} for taps in (3, 3, 6, 6)] == [False, True, False, True]
    link.frame.load_state_dict(state)
    assert devices(6) != {"meta"}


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

    monkeypatch.setattr(registry, "kernels", broken)
    monkeypatch.setattr(fallback, "_failed", set())
    with pytest.warns(RuntimeWarning, match="Triton kernels are unavailable") as caught:  # noqa: PT031
        for case in SMALL[:4]:
            parity.assert_matches_definition(*cases.arguments(case), "triton")
    assert len(caught) == 1
