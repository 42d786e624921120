"""What a launch hands Triton's compiler, and what it makes of the result."""

import contextlib
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

triton = pytest.importorskip("triton", reason="Triton is not installed")

import torch  # noqa: E402
import triton.language as tl  # noqa: E402
from triton.backends.compiler import GPUTarget  # noqa: E402

from torchdfe.ops.cuda import report  # noqa: E402
from torchdfe.ops.cuda.launch import Tiling, start  # noqa: E402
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
    on_gpu = mock.Mock(torch.Tensor, device=torch.device("cuda"), is_complex=lambda: False)
    outcome = pytest.raises(TooLargeError) if is_wrong else contextlib.nullcontext()
    with mock.patch.object(torch.cuda, "device"), outcome:
        start(kernel, 1, one.tiles, [on_gpu], {})


@pytest.mark.parametrize("count", [1, 7, 32])
def test_the_report_compiles_what_the_jit_does(count):
    one = flattening(1, count)
    driver = mock.Mock(**{"get_current_target.return_value": SM_80})
    with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)):
        named = one.tiles.options(False) | one.constants
        launched = _flattening.warmup(*one.arguments, grid=(1,), ROWS=1, **named)
    assert report.build(one, SM_80).asm["ttgir"] == launched.asm["ttgir"]


def test_amds_backend_builds_a_kernel():
    program = """if True:
        import torch
        torch.version.hip = "7.0"
        from torchdfe.ops.cuda import report
        (one, _) = report.launches("demap", *report.examples(2)["demap"])
        assert report.build(one, report.GPUTarget("hip", "gfx942", 64)).asm["hsaco"]
    """
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_new_batch_size_compiles_nothing():
    llr, points = report.examples(2)["soft_map"]
    launches = [report.launches("soft_map", llr[:n, 1:], points)[0] for n in (1, 7, 32)]
    assert len({report.build(one, SM_80).hash for one in launches}) == 1
