"""Compiles the kernels for a GPU that need not be here, and reads what the compiler made of them.

`python -m torchdfe.ops.cuda.report` prints the table.
"""

import importlib
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchdfe.ops.cuda import launch as launching
from torchdfe.ops.cuda.lanes.reductions import mixes_lanes
from torchdfe.ops.cuda.launch import Tiling, as_reals
from torchdfe.torch_private import tree_leaves

_DOUBLE = r"D(ADD|MUL|FMA|SETP|MNMX)|.*(F64|64H)"
# What is right in the interpreter, and wrong on a GPU.
_HAZARDS = {
    "a minimum or maximum that drops NaN": r"\s(min|max)(\.ftz)?\.f32",
    "arithmetic that may be fused in one place and not in another": r"\s(mul|add|sub)\.f(32|64)",
}


class Launch(NamedTuple):
    """One call of `launch.start`, as the operations make it."""

    kernel: Any
    tiles: Tiling
    arguments: Sequence[Any]
    constants: dict[str, Any]


class Usage(NamedTuple):
    """The counts are of the machine code as it stands, where a loop's body counts once."""

    registers: int
    spilled_bytes: int
    instructions: int
    shuffles: int
    doubles: int  #: float64 instructions, which a GeForce runs at 1/64 of its float32 rate
    hazards: list[str]


def examples(
    size: int = 8, taps: int = 5, states: int = 4, max_log: bool = False
) -> dict[str, tuple[Any, ...]]:
    """Return each operation's arguments for `size` points and survivors: the standard case."""

    def reals(*shape: int) -> Tensor:
        return torch.zeros(64, *shape)

    def pairs(*shape: int) -> Tensor:
        return torch.zeros(64, *shape, dtype=torch.complex64)

    one, each, symbols, h = reals(), reals(32), pairs(32), pairs(taps)
    points, llr = torch.arange(size) * (1 + 1j), reals(32, size.bit_length() - 1)
    samples, window, f = pairs(31 + taps), (taps + 1, 2 * taps, 1), pairs(3 * taps + 2)
    fixed, g, decision = h[:, None, None], pairs(4 * taps + 1), (one, one, llr, points, False)
    layers = [torch.zeros(shape) for shape in [(24, 5), (24,), (1, 24), (1,)]]
    r, edges = torch.arange(2 * states), torch.arange(32)
    trellis = torch.stack([(r ^ r // 2 ^ r // states) & 1, (r ^ r // states) & 1, r // states], 1)
    double = [
        x.to(torch.promote_types(x.dtype, torch.double))
        for x in (samples, h[:, None], one, llr, points)
    ]
    return {
        "soft_map": (llr, points),
        "prediction": (h, one, one, one, one, reals(9), None, None, None, 0, *window, 3, True),
        "unsafe_feedback": (h, one, one[0], *window),
        "filters": (h, one, one, one, *window),
        "ep_gain": (one, one, one, g, 2 * taps, 1),
        "equalize": (samples, f, symbols, g, taps + 1, 2 * taps, *decision),
        "demap": (symbols, reals(1), llr, points, max_log),
        "rearrange": (each, edges, 0.0, 30.0),
        "bcjr": (reals(32, 2), trellis, max_log),
        "distance": (reals(30), [7, 5], edges[:30], None, points, h, samples),
        "mix_back": (symbols, symbols, one, True),
        "scale_priors": (each, each, one, one, 30.0),
        "cancel": (samples, f, symbols, g, 1, 2, 3),
        "feedback": (symbols, g[:, : 2 * taps], *decision),
        "perceptron": (reals(5).T, *layers),
        "error_ratio": (symbols, symbols, each, one, one, 1),
        "convolve": (symbols, pairs(2, 31 + taps, taps)),
        "whiten": (samples[:, None], fixed, reals(1, 1), symbols, each),
        "list_search": (
            symbols,
            pairs(32, taps - 1),
            each,
            symbols,
            each,
            llr,
            one,
            points,
            size,
            40.0,
        ),
        "posterior": (symbols, one, llr, points),
        "spectral_filter": (symbols, symbols, each, one),
        "time_varying": (*double, *window, "ep"),
        "channel_trellis": (samples, pairs(1, 3), one, reals(32, size), points),
        "tail_biting": (reals(32, 2), trellis, max_log),
        "ldpc": (each, each, one, edges, edges, edges, [4, 8], 32, max_log, True),
        "ldpc_encode": (each.T.byte(), edges, [4, 8]),
    }


def launches(name: str, *inputs: Any, backward: bool = True) -> list[Launch]:
    """Record the first launch of each kernel in an operation's forward and backward pass."""
    module = importlib.import_module(f"{__package__}.{name}")
    found: dict[Any, Launch] = {}

    def record(kernel: Any, _programs: int, *others: Any) -> None:
        found.setdefault(kernel, Launch(kernel, *others))

    with mock.patch.object(launching, "start", record):
        outs = tree_leaves(module.forward(*inputs))
        if backward and hasattr(module, "backward"):
            module.backward(outs, outs, *inputs)
    return list(found.values())


def build(launch: Launch, target: GPUTarget) -> Any:
    """Compile what a launch would, specialized as the JIT does it."""
    kernel, backend = launch.kernel, make_backend(target)
    values = as_reals(launch.arguments)
    named = (
        launch.tiles.options(target.backend == "hip")
        | launch.constants
        | {"ROWS": launch.tiles.rows}
    )
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *variant = kernel._pack_args(backend, named, *bind(*values, **named))
    return triton.compile(ASTSource(kernel, *variant), target, vars(options))


def usage(launch: Launch, capability: int) -> Usage:
    """Build the cubin for sm_`capability`."""
    built = build(launch, GPUTarget("cuda", capability, 32)).asm
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(built["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", str(path)]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    # The kernels have no arrays of their own, so any stack is spilled registers.
    ((registers, stack),) = re.findall(r"REG:(\d+) STACK:(\d+)", text)
    hazards = [name for name, pattern in _HAZARDS.items() if re.search(pattern, built["ptx"])]
    hazards += ["a reduction over the wrong lanes"] * mixes_lanes(built["ttgir"])
    code = [x for x in re.findall(r"/\*\w{4,}\*/ +(?:@\S+ )?([\w.]+)", text) if x != "NOP"]
    shuffles, doubles = (sum(bool(re.match(kind, x)) for x in code) for kind in ("SHFL", _DOUBLE))
    return Usage(int(registers), int(stack), len(code), shuffles, doubles, hazards)


def _table() -> Iterator[str]:
    yield f"{'For sm_90':<44}" + "".join(f"{name:>14}" for name in Usage._fields[:-1])
    for name, inputs in examples().items():
        for one in launches(name, *inputs):
            module = one.kernel.__module__.removeprefix(f"{__package__}.")
            label = f"{name}: {module}.{one.kernel.__name__.lstrip('_')}"
            yield f"{label:<44}" + "".join(f"{figure:>14}" for figure in usage(one, 90)[:-1])


if __name__ == "__main__":
    for line in _table():
        print(line, flush=True)
