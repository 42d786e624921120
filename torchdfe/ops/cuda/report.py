"""Compiles the kernels for a GPU that need not be here, and reads what the compiler made of them.

`python -m torchdfe.ops.cuda.report` prints the table.
"""

import contextlib
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchdfe.ops.cuda.launch import Tiling, as_reals
from torchdfe.ops.cuda.reductions import mixes_lanes

# What is right in the interpreter, and wrong on a GPU.
_HAZARDS = {
    "a minimum or maximum that drops NaN": r"\s(min|max)(\.ftz)?\.f32",
    "arithmetic that may be fused in one place and not in another": r"\s(mul|add|sub)\.f(32|64)",
}


class Launch(NamedTuple):
    """One call of `launch`, as the operations make it."""

    kernel: Any
    tiles: Tiling
    arguments: tuple[Any, ...]
    constants: dict[str, Any]


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int
    hazards: list[str]


def examples(
    size: int = 8, taps: int = 5, max_log: bool = False, blocks: int = 64
) -> dict[str, tuple[Any, ...]]:
    """Return each operation's arguments, for `size` points, states and survivors."""

    def reals(*shape: int) -> Tensor:
        return torch.empty(shape, device="meta")

    def pairs(*shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.complex64, device="meta")

    one, each, symbols, points = reals(blocks), reals(blocks, 32), pairs(blocks, 32), pairs(size)
    llr, h, window = (
        reals(blocks, 32, size.bit_length() - 1),
        pairs(blocks, taps),
        (taps + 1, 2 * taps, 1),
    )
    samples, changing = pairs(blocks, 2, 31 + taps), pairs(blocks, 2, 31 + taps, taps)
    layers = reals(24, 5), reals(24), reals(1, 24), reals(1)
    whitened = symbols, pairs(blocks, 32, taps - 1), each
    return {
        "bcjr": (reals(blocks, 32, 2), reals(2 * size, 3).long(), max_log),
        "cancel": (symbols, h, symbols, h, 1, 2, 3),
        "convolve": (symbols, changing),
        "correlate": (symbols, h, 1, 32),
        "demap": (symbols, each, llr, points, max_log),
        "unsafe_feedback": (h, one, reals(), *window),
        "ep_gain": (one, one, one, pairs(blocks, 4 * taps + 1), 2 * taps, 1),
        "feedback": (symbols, pairs(blocks, 2 * taps), one, one, llr, points, False),
        "filters": (h, one, one, one, *window),
        "ldpc": (each, each, one, *[reals(32).long()] * 3, [8, 4], 32, max_log, True),
        "list_search": (*whitened, symbols, each, llr, one, points, size, 40.0),
        "departures": ([one] * 5, *layers[:2], reals(3, 24), reals(3), 0, [0, 1, 2], [0.5] * 3),
        "floor": (one, one, one, None, 0.2),
        "mix_back": (symbols, symbols, one),
        "turn_round": (symbols, symbols, one, one, one, one),
        "mean_square": (each, 30.0),
        "perceptron": (reals(5, blocks), *layers),
        "prediction": (h, one, one, one, one, *layers, 0, *window, 3, True),
        "rearrange": (each, reals(32).long(), 0.0, 30.0),
        "soft_map": (llr, points),
        "squash": (one, None),
        "error_ratio": (symbols, symbols, each, one, one, 1),
        "scale_priors": (each, each, one, one, 30.0),
        "whiten": (samples, changing, reals(blocks, 2, 1), symbols, each),
    }


def launches(name: str, *inputs: Any) -> list[Launch]:
    """Record the first launch of each kernel in an operation's forward and backward pass."""
    module = importlib.import_module(f"{__package__}.{name}")
    found: dict[Any, Launch] = {}

    def record(kernel: Any, count: int, tiles: Tiling, *arguments: Any, **constants: Any) -> None:
        found.setdefault(kernel, Launch(kernel, tiles, (count, *arguments), constants))

    parts = [part for path, part in sys.modules.items() if path.startswith(f"{__package__}.")]
    with contextlib.ExitStack() as stack:
        for other in parts:
            if hasattr(other, "launch"):
                stack.enter_context(mock.patch.object(other, "launch", record))
        outs = module.forward(*inputs)
        outs = list(outs) if isinstance(outs, tuple) else [outs]
        if hasattr(module, "backward"):
            module.backward(outs, outs, *inputs)
    return list(found.values())


def build(launch: Launch, target: GPUTarget) -> Any:
    """Compile what a launch would: the JIT specializes on numbers that are 1 or multiples of 16."""
    kernel, backend = launch.kernel, make_backend(target)
    values = as_reals(launch.arguments)
    named = launch.tiles.options(target.backend == "hip") | launch.constants
    named["ROWS"] = launch.tiles.rows
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *variant = kernel._pack_args(backend, named, *bind(*values, **named))
    return triton.compile(ASTSource(kernel, *variant), target, vars(options))


def usage(launch: Launch, capability: int) -> Usage:
    """Build the cubin for sm_`capability`."""
    built = build(launch, GPUTarget("cuda", capability, 32)).asm
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(built["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", str(path)]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    # The kernels have no arrays of their own, so any stack is spilled registers.
    ((registers, stack),) = re.findall(r"REG:(\d+) STACK:(\d+)", text)
    hazards = [name for name, pattern in _HAZARDS.items() if re.search(pattern, built["ptx"])]
    hazards += ["a reduction over the wrong lanes"] * mixes_lanes(built["ttgir"])
    return Usage(int(registers), int(stack), hazards)


def _table() -> Iterator[str]:
    yield "operation    size  taps  kernel          rows  warps  registers / spilled: sm_80, sm_90"
    for size, taps in [(8, 5), (64, 16)]:
        for name, inputs in examples(size, taps).items():
            for one in launches(name, *inputs):
                used = [usage(one, capability) for capability in (80, 90)]
                figures = ", ".join(f"{x.registers} / {x.spilled_bytes}" for x in used)
                kernel, (rows, warps) = one.kernel.__name__.lstrip("_"), one.tiles
                yield f"{name:<12}{size:>5}{taps:>6}  {kernel:<15}{rows:>5}{warps:>7}  {figures}"


if __name__ == "__main__":
    for line in _table():
        print(line, flush=True)
