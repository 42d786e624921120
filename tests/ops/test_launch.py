"""What a launch hands Triton's compiler, and what it makes of the result."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest

triton = pytest.importorskip("triton", reason="Triton is not installed")

import torch  # noqa: E402
import triton.language as tl  # noqa: E402
from triton.backends.compiler import GPUTarget  # noqa: E402

from torchdfe.ops.cuda import report  # noqa: E402
from torchdfe.ops.cuda.launch import Tiling, launch  # noqa: E402
from torchdfe.ops.fallback import TooLargeError  # noqa: E402

pytestmark = pytest.mark.skipif(
    triton.knobs.runtime.interpret, reason="the interpreter compiles nothing"
)

SM_80 = GPUTarget("cuda", 80, 32)


@triton.jit
def _flattening(count, values, sums, ROWS: tl.constexpr, M: tl.constexpr, N: tl.constexpr):
    tile = tl.reshape(tl.load(values + tl.arange(0, M * ROWS * N)), [M, ROWS, N])
    flat = tl.reshape(tl.permute(tile, (1, 0, 2)), [ROWS, M * N])
    tl.store(sums + tl.arange(0, ROWS), tl.sum(flat, 1))


def flattening(rows, count=1):
    arguments = count, torch.empty(16 * rows), torch.empty(rows)
    return report.Launch(_flattening, Tiling(rows, 1), arguments, {"M": 4, "N": 4})


@pytest.mark.parametrize(("rows", "is_wrong"), [(1, False), (2, True)])
def test_a_sum_over_the_wrong_lanes_is_found_and_its_result_dropped(rows, is_wrong):
    one = flattening(rows)
    assert ("a reduction over the wrong lanes" in report.usage(one, 80).hazards) == is_wrong
    kernel = {(1,): lambda *_, **__: report.build(one, SM_80)}
    on_gpu = SimpleNamespace(device=torch.device("cuda"))
    outcome = pytest.raises(TooLargeError) if is_wrong else contextlib.nullcontext()
    with mock.patch.object(torch.cuda, "device"), outcome:
        launch(kernel, 1, one.tiles, on_gpu)


@pytest.mark.parametrize("count", [1, 7, 32])
def test_the_report_compiles_what_the_jit_does(count):
    one = flattening(1, count)
    driver = mock.Mock(**{"get_current_target.return_value": SM_80})
    with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)):
        named = one.tiles.options(False) | one.constants
        launched = _flattening.warmup(*one.arguments, grid=(1,), ROWS=1, **named)
    assert report.build(one, SM_80).asm["ttgir"] == launched.asm["ttgir"]


def test_amds_backend_takes_the_options():
    (one, *_) = report.launches("soft_map", *report.examples()["soft_map"])
    assert report.build(one, GPUTarget("hip", "gfx942", 64)).asm["hsaco"]


@pytest.mark.thorough
@pytest.mark.parametrize("blocks", [1, 7])
@pytest.mark.parametrize("name", ["bcjr", "feedback"])
def test_batches_that_the_jit_specializes_otherwise(name, blocks):
    for one in report.launches(name, *report.examples(blocks=blocks)[name]):
        found = report.usage(one, 80)
        assert not found.hazards and not found.spilled_bytes  # noqa: PT018
