"""Triton reads TRITON_INTERPRET on import, so the interpreter's tests run in a child process."""

import os
import subprocess
import sys

import pytest
import torch

import torchdfe as td
from tests.helpers import make_link, read_rows, receive, run_command, seeded
from tests.ops import cases
from tests.ops.cases import CASES, arguments, assert_matches_definition, case_id

pytest.importorskip("triton", reason="Triton is not installed")

INTERPRETING = os.environ.get("TRITON_INTERPRET") == "1"
KERNELS = (cases.soft_map, cases.demap, cases.feedback, cases.bcjr)
DEVICES = [
    pytest.param("cuda", marks=pytest.mark.cuda),
    *[pytest.param("cpu", id="interpreted")] * INTERPRETING,
]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize("case", [case for case in CASES if case[0] in KERNELS], ids=case_id)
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
def test_the_receiver_on_a_gpu_matches_the_cpu_and_never_waits():
    link = make_link(block_size=64).double()
    sent = link(65, 9.0, seeded())
    receiver = td.TurboReceiver(link.frame, td.IVDFE(link.frame.constellation, self_iterations=1))
    expected = receive(receiver, sent).llr
    receiver, sent = receiver.cuda(), sent._make(x.cuda() for x in sent)
    receive(receiver, sent)
    torch.cuda.set_sync_debug_mode("error")
    try:
        with td.value_checks(False):
            found = receive(receiver, sent).llr
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.skipif(INTERPRETING, reason="this is the child process")
def test_under_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", "-k", "interpreted", __file__]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-4000:]
    assert "skipped" not in done.stdout.splitlines()[-1]


def test_eval_on_the_interpreter_counts_as_the_definitions_do(tmp_path):
    flags = "eval --device cpu --block-size 8 --iterations 1 --esn0 8 --max-blocks 16 --backend"
    counts = []
    for backend in ("triton", "torch"):
        out = tmp_path / backend
        done = run_command(*flags.split(), backend, "--out", out, TRITON_INTERPRET="1")
        assert (done.returncode, done.stderr) == (0, "")
        counts.append([int(row["bit_errors"]) for row in read_rows(out / "results.csv")])
    assert counts[0] == counts[1]
    assert counts[0][0] > 0


@pytest.mark.skipif(INTERPRETING, reason="the interpreter compiles nothing")
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("soft_map", 8),
        ("demap", 16),
        ("feedback", 8),
        ("feedback", 256),
        ("bcjr", 4),
        ("bcjr", 256),
    ],
)
def test_kernels_compile_without_spills(name, size, capability):
    from torchdfe.ops.cuda import report

    forward, backward = (report.usage(one, capability) for one in report.launches(name, size))
    assert min(forward.cubin_bytes, backward.cubin_bytes) > 0
    assert forward.spilled_bytes == backward.spilled_bytes == 0
