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
from torchdfe.ops import fallback, layout
from torchdfe.torch_private import tree_leaves

pytest.importorskip("triton", reason="Triton is not installed")

INTERPRETING = os.environ.get("TRITON_INTERPRET") == "1"
DEVICES = [
    pytest.param("cuda", marks=pytest.mark.cuda),
    *[pytest.param("cpu", id="interpreted")] * INTERPRETING,
]


def precisions():
    """Single precision also stands for the other layout."""
    for case in CASES + cases.GPU_CASES:
        if case[0].__name__ in cases.ON_GPU and not (INTERPRETING and case[1:3] == (2, 24)):
            yield pytest.param(case, torch.float64, id=f"{case_id(case)}-double")
            if not (INTERPRETING and case in cases.GPU_CASES):
                yield pytest.param(case, torch.float32, id=f"{case_id(case)}-single-blocks-last")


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
    operation, values = arguments(case, dtype)
    if dtype == torch.float32:
        values = [layout.blocks_last(x) if torch.is_tensor(x) else x for x in values]
    assert_matches_definition(operation, values, "triton", device)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("arrange", [layout.contiguous, layout.blocks_last])
@pytest.mark.parametrize("case", cases.SMALL, ids=case_id)
def test_outputs_follow_the_first_input_as_the_fake_functions_say(case, arrange, device):
    operation, (first, *others) = arguments(case)
    found = []
    for place in (device, "meta"):
        values = [x.to(place) if torch.is_tensor(x) else x for x in (arrange(first), *others)]
        with td.use_backend("triton"), torch.no_grad():
            outputs = tree_leaves(operation(*values))
        found.append([(layout.is_blocks_last(x), x.is_contiguous()) for x in outputs])
    if case[0].__name__ in cases.ON_GPU:
        assert found[0] == found[1]
        is_wide = outputs[0].shape[1:].numel() > 1
        assert found[0][0][0] == (is_wide and layout.is_blocks_last(arrange(first)))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_layouts_convert_and_stack_across_several_tiles(dtype, device):
    values = torch.randn(70, 33, 2, generator=seeded(), dtype=dtype).to(device)
    with td.use_backend("triton"):
        last = layout.blocks_last(values)
        back, stacked = layout.contiguous(last), layout.stack(last.unbind(2))
    assert (last.stride(), back.stride()) == ((1, 140, 70), (66, 2, 1))
    assert stacked.is_contiguous()
    assert all(torch.equal(x, values) for x in (last, back, stacked.mT))


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", cases.SMALL, ids=case_id)
def test_a_nan_stays_and_keeps_to_its_block(case, device):
    name, (operation, (first, *others)) = case[0].__name__, arguments(case, torch.float32)
    if name in cases.ON_GPU - {"distance", "ldpc_encode", "perceptron", "unsafe_feedback"}:
        first[1] = torch.nan
        values = [x.to(device) if torch.is_tensor(x) else x for x in (first, *others)]
        with td.use_backend("triton"), torch.no_grad():
            found = tree_leaves(operation(*values))[-1 if name == "error_ratio" else 0]
        assert found[0].isfinite().all()
        assert found[1].isnan().any()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("generators", "max_log"), [("7,-5", False), ("13,15", True)])
def test_windows_give_the_whole_word_even_where_their_guesses_fail(generators, max_log, device):
    from torchdfe.ops.cuda.lanes import bcjr_windows

    operation, (llr, bits, _) = arguments((cases.bcjr, 2, 23, generators))
    llr[0, 4:16] *= 100  # which is soon forgotten, unlike the rest
    with mock.patch.multiple(bcjr_windows, _GUESS_STEPS=1, _LEAST_WINDOWS=2):
        assert bcjr_windows.windows_in(llr, bits) > 2
        assert_matches_definition(operation, [llr, bits, max_log], "triton", device)


@pytest.mark.cuda
def test_arrays_of_over_2_to_the_31_values():
    if torch.cuda.mem_get_info()[0] < 48 << 30:
        pytest.skip("that takes 48 GiB")
    decoder, few = td.BCJR(td.ConvolutionalCode("7,5")), normal(seeded(), 3, 1100).float()
    llr = layout.empty(few.cuda(), 1 << 21, 1100).zero_()
    llr[-3:], expected = few, decoder(few).extrinsic_llr
    found = decoder.cuda()(llr).extrinsic_llr[-3:].cpu()
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.cuda
def test_an_ldpc_reception_repeats_bit_for_bit_with_its_gradient():
    frame = td.Frame("16qam", td.LDPCCode.nr(512, 1024))
    receiver = td.TurboReceiver(frame, td.ListDFE("16qam")).cuda()
    sent, found = td.Link(frame, "proakis-c").cuda()(256, 16.0), []
    for _ in range(2):
        samples = sent.samples.clone().requires_grad_()
        llr = receiver(samples, sent.taps, sent.noise_var).llr
        found.append([llr, *torch.autograd.grad(llr.tanh().sum(), samples)])
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("case", "position"), cases.WITH_LLRS)
def test_certain_bits_match_the_definition(case, position, device):
    operation, values = arguments(case)
    values[position][:, 1, 0], values[position][:, 3, 1] = torch.inf, -1e4
    assert_matches_definition(operation, values, "triton", device)


@pytest.mark.parametrize("device", DEVICES)
def test_rows_are_shared_among_programs(device):
    assert_matches_definition(*arguments((cases.feedback, 130, 2, 2, 3)), "triton", device)
    assert_matches_definition(*arguments((cases.bcjr, 130, 7, "133,171")), "triton", device)
    assert_matches_definition(*arguments((cases.correlate, 1030, 7, 2, 1, 7)), "triton", device)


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
@pytest.mark.parametrize(
    "marks", ["not thorough", pytest.param("thorough", marks=pytest.mark.thorough)]
)
def test_under_the_interpreter(marks):
    command = [sys.executable, "-m", "pytest", "-q", "-k", "interpreted", "-m", marks, __file__]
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
    "link",
    [
        "",
        "--channel rayleigh:2 --doppler 1e-2 --stretch 3 --receiver iv-dfe-ep,list-dfe:survivors=3",
        "--channel 1,0.9j --modulation qpsk --receiver fd-ep,tv-dfe-ep,map --esn0 0",
        pytest.param("--channel 1,0.9j --modulation 16qam --code 5g", marks=pytest.mark.thorough),
    ],
)
def test_eval_counts_as_the_definitions_do(cli, link, device):
    flags = f"eval --device {device} --block-size 6 --iterations 1 --esn0 8 --max-blocks 8 {link}"
    counts = []
    for backend in ("triton", "torch"):
        assert not cli(f"{flags} --backend {backend} --out {backend}").err
        counts.append([int(row["bit_errors"]) for row in read_rows(f"{backend}/results.csv")])
    assert counts[0] == counts[1]
    assert counts[0][0] > 0


@pytest.mark.thorough
@pytest.mark.parametrize("device", DEVICES[1:])
def test_train_learns_as_the_definitions_do(cli, device):
    flags = f"train --device {device} --channel 1,0.9j --modulation qpsk --block-size 6 --esn0 2:4"
    flags += " --iterations 1 --self-iterations 1 --steps 2 --batch-size 8 --validation-blocks 8"
    weights = []
    for backend in ("triton", "torch"):
        cli(f"{flags} --backend {backend} --out {backend}")
        weights.append(td.Calibration.load(f"{backend}/calibration.safetensors").state_dict())
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)
