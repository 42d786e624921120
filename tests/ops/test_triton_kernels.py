"""Triton reads TRITON_INTERPRET on import, so the interpreter's tests run in a child process."""

import dataclasses
import os
import subprocess
import sys
from functools import partial
from unittest import mock

import pytest
import torch

import torchdfe as td
from tests.helpers import make_link, normal, read_rows, receive, seeded
from tests.ops import cases
from tests.ops.cases import CASES, arguments, case_id
from tests.ops.parity import assert_matches_definition
from torchdfe.ops import fallback

pytest.importorskip("triton", reason="Triton is not installed")

INTERPRETING = os.environ.get("TRITON_INTERPRET") == "1"
DEVICES = [
    pytest.param("cuda", marks=pytest.mark.cuda),
    *[pytest.param("cpu", id="interpreted")] * INTERPRETING,
]


def precisions():
    """The interpreter is slow over nested loops. It runs those in single precision in `eval`."""
    slow = cases.unsafe_feedback, cases.filters, cases.list_search, cases.prediction, cases.whiten
    for case in CASES:
        if case[0].__name__ not in cases.ON_GPU or (INTERPRETING and case[1:3] == (2, 24)):
            continue
        yield pytest.param(case, torch.float64, id=f"{case_id(case)}-double")
        if not (INTERPRETING and case[0] in slow):
            yield pytest.param(case, torch.float32, id=f"{case_id(case)}-single")


@pytest.fixture(autouse=INTERPRETING, scope="module")
def quick_interpreter():
    """The interpreter patches `triton.language` anew in each call of a helper. Once is enough.

    It also tests each integer sum for overflow, and then ignores the outcome.
    """
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    call, seen = InterpretedFunction.__call__, set()

    def once(self, *values, **named):
        if self in seen:
            return self.rewrite()(*values, **named)
        seen.add(self)
        return call(self, *values, **named)

    options = dataclasses.replace(interpreter_builder.options, sanitize_overflow=False)
    with (
        mock.patch.object(InterpretedFunction, "__call__", once),
        mock.patch.object(interpreter_builder, "options", options),
    ):
        yield


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("case", "dtype"), list(precisions()))
def test_values_and_gradients_match_the_definition(case, dtype, device):
    assert_matches_definition(*arguments(case, dtype), "triton", device)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("case", "position"), cases.WITH_LLRS)
def test_certain_bits_match_the_definition(case, position, device):
    operation, values = arguments(case)
    values[position][:, 1, 0], values[position][:, 3, 1] = torch.inf, -1e4
    assert_matches_definition(operation, values, "triton", device)


@pytest.mark.parametrize("device", DEVICES)
def test_rows_are_shared_among_programs(device):
    assert_matches_definition(*arguments((cases.feedback, 70, 2, 8, 3)), "triton", device)
    assert_matches_definition(*arguments((cases.bcjr, 70, 7, "133,171")), "triton", device)


@pytest.mark.cuda
@pytest.mark.parametrize("taps", [3, 12, 70])
@pytest.mark.parametrize("kind", [partial(td.IVDFE, self_iterations=1), td.ListDFE])
def test_a_gpu_matches_the_cpu_never_waits_and_replays_a_graph(kind, taps):
    link = make_link(channel=f"rayleigh:{taps}", block_size=64).double()
    sent, receiver = link(65, 9.0, seeded()), td.TurboReceiver(link.frame, kind("8psk"))
    expected, graph = receive(receiver, sent).llr, torch.cuda.CUDAGraph()
    receiver, sent = receiver.cuda(), sent._make(x.cuda() for x in sent)
    with torch.no_grad(), td.value_checks(False):
        receive(receiver, sent)
        torch.cuda.set_sync_debug_mode("error")
        try:
            found = receive(receiver, sent).llr
        finally:
            torch.cuda.set_sync_debug_mode("default")
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-6)
        with torch.cuda.graph(graph):
            replayed = receive(receiver, sent).llr
    graph.replay()
    torch.testing.assert_close(replayed, found)


@pytest.mark.skipif(INTERPRETING, reason="this is the child process")
def test_under_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", "-k", "interpreted", __file__]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-4000:]
    assert "skipped" not in done.stdout.splitlines()[-1]


@pytest.mark.parametrize("device", DEVICES)
def test_the_list_dfe_with_real_values_and_certain_bits(device):
    whiten = cases.whiten, 2, 4, 3, 2, "h", normal
    assert_matches_definition(*arguments(whiten), "triton", device)
    operation, (*values, points, survivors, limit) = arguments(
        (cases.list_search, 2, 4, 2, 3, 3, False, normal)
    )
    values[5][:, 1, 0], values[5][:, 3, 1] = torch.inf, -1e4

    def with_fixed_points(*values):  # their gradient would come from the definition
        return operation(*values, points.to(values[0].device), survivors, limit)

    assert_matches_definition(with_fixed_points, values, "triton", device)


@pytest.mark.parametrize("device", DEVICES)
def test_a_tile_that_is_too_large_takes_the_definition_alone(device):
    assert_matches_definition(*arguments((cases.whiten, 1, 2, 65)), "triton", device)
    assert not fallback._failed


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("device", DEVICES)
def test_a_predictor_that_returns_nan_is_not_hidden(device):
    link = make_link(block_size=4).to(device)
    equalizer = td.IVDFE(link.frame.constellation, predictor=Broken(), prediction_steps=1)
    with td.use_backend("triton"), torch.no_grad():
        found = receive(td.TurboReceiver(link.frame, equalizer, iterations=0), link(2, 9.0))
    assert found.llr.isnan().all()


class Broken(torch.nn.Module):
    def forward(self, equalized_var, statistics):
        return equalized_var * torch.nan


@pytest.mark.parametrize("device", DEVICES[1:])  # a GPU draws other blocks
@pytest.mark.parametrize(
    "link", ["", "--channel rayleigh:2 --doppler 1e-2 --stretch 3 --receiver iv-dfe-ep,list-dfe"]
)
def test_eval_counts_as_the_definitions_do(cli, link, device):
    flags = f"eval {link} --device {device} --block-size 6 --iterations 1 --esn0 8 --max-blocks 16"
    counts = []
    for backend in ("triton", "torch"):
        assert not cli(f"{flags} --backend {backend} --out {backend}").err
        counts.append([int(row["bit_errors"]) for row in read_rows(f"{backend}/results.csv")])
    assert counts[0] == counts[1]
    assert counts[0][0] > 0
