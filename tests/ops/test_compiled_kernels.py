"""What the compiler makes of the Triton kernels, for GPUs that need not be here."""

import pytest

triton = pytest.importorskip("triton", reason="Triton is not installed")

import torch  # noqa: E402
import triton.language as tl  # noqa: E402

from tests.ops.cases import ON_GPU  # noqa: E402
from torchdfe.ops.cuda import report  # noqa: E402
from torchdfe.ops.cuda.launch import Tiling  # noqa: E402

pytestmark = pytest.mark.skipif(
    triton.knobs.runtime.interpret, reason="the interpreter compiles nothing"
)

CAPABILITIES = [80, pytest.param(90, marks=pytest.mark.thorough)]


def assert_sound(name, inputs, capability):
    found = [report.usage(one, capability) for one in report.launches(name, *inputs)]
    assert found
    assert all(one.registers and not one.spilled_bytes and not one.hazards for one in found), found


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", sorted(ON_GPU - {"stretched_feedback"}))  # that is `feedback`
def test_no_spills_and_nothing_that_the_interpreter_hides(name, capability):
    size = {"bcjr": 4, "demap": 16}.get(name, 8)
    assert_sound(name, report.examples(size)[name], capability)


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", ["feedback", "bcjr"])
def test_large_tiles(name, capability):
    assert_sound(name, report.examples(256)[name], capability)


@pytest.mark.parametrize("name", ["demap", "bcjr"])
def test_max_log(name):
    assert_sound(name, report.examples(2, max_log=True)[name], 80)


def test_the_table_predictor():
    inputs = report.examples()["prediction"]
    assert_sound("prediction", (*inputs[:6], None, None, None, *inputs[9:]), 80)


@triton.jit
def _careless(count, values, ROWS: tl.constexpr):
    value = tl.load(values + tl.arange(0, ROWS))
    tl.store(values + tl.arange(0, ROWS), tl.maximum(value * value * value + 1, 2.0))


def test_both_hazards_are_found():
    class Fusing(Tiling):
        def options(self, is_amd):
            return {"num_warps": 1}

    for tiles, hazards in [(Tiling(32, 1), 1), (Fusing(32, 1), 2)]:
        launch = report.Launch(_careless, tiles, (32, torch.empty(32)), {})
        assert len(report.usage(launch, 80).hazards) == hazards
