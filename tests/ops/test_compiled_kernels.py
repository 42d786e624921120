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

CAPABILITIES = [90, pytest.param(80, marks=pytest.mark.thorough)]
SHARED = {"correlate", "stretched_feedback"}  # which have the kernels of `cancel` and `feedback`
# The first kernels with one thread a block had these many instructions for sm_90, and were timed.
INSTRUCTIONS = {"soft_map": 648, "demap": 912, "equalize": 1096, "bcjr": 1528}
INSTRUCTIONS |= {"prediction": 1656, "filters": 2664, "whiten": 584, "list_search": 1376}
INSTRUCTIONS["unsafe_feedback"] = INSTRUCTIONS["prediction"]  # one design, likewise


def assert_sound(name, inputs, capability, backward=True):
    launches = report.launches(name, *inputs, backward=backward)
    found = [report.usage(one, capability) for one in launches]
    assert found
    most = 1024 if name == "filters" else 0  # its factor, which would else go to memory whole
    assert all(x.registers and x.spilled_bytes <= most and not x.hazards for x in found), found
    return found


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("name", sorted(ON_GPU - SHARED))
def test_no_spills_and_nothing_that_the_interpreter_hides(name, capability):
    assert_sound(name, report.examples()[name], capability)


@pytest.mark.parametrize("name", [*INSTRUCTIONS, "rearrange", "distance", "ep_gain"])
def test_the_standard_case_has_no_shuffles_and_few_instructions(name):
    for one in assert_sound(name, report.examples()[name], 90, backward=False):
        assert not one.shuffles
        assert one.instructions <= 1.3 * INSTRUCTIONS.get(name, 600)
        assert bool(one.doubles) == (name in ("prediction", "filters", "whiten", "unsafe_feedback"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("bcjr", {"states": 64}),
        ("bcjr", {"states": 256, "max_log": True}),
        ("demap", {"size": 32, "max_log": True}),
        *[(name, {"taps": 16}) for name in ("feedback", "filters", "prediction", "time_varying")],
    ],
)
def test_large_sizes(name, sizes):
    assert_sound(name, report.examples(**sizes)[name], 90)


def test_the_learned_predictor():
    (*known, _, _, _, _), rest = (inputs := report.examples()["prediction"])[:9], inputs[9:]
    assert_sound("prediction", (*known, *report.examples()["perceptron"][1:], *rest), 90)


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
