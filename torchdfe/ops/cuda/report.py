"""Compiles the kernels for a GPU that need not be here, and reads what ptxas says of them.

`python -m torchdfe.ops.cuda.report` prints the table.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchdfe.ops.cuda import bcjr, demap, feedback, soft_map
from torchdfe.ops.cuda.launch import Tiling

_TYPES = {torch.float32: "fp32", torch.float64: "fp64", torch.int64: "i64"}


class Launch(NamedTuple):
    """One call of `launch`, as the operations make it."""

    kernel: Any
    tiles: Tiling
    arguments: tuple[Any, ...]
    constants: dict[str, Any]


class Usage(NamedTuple):
    registers: int
    spilled_bytes: int
    cubin_bytes: int


def launches(
    name: str, size: int, dtype: torch.dtype = torch.float32, reach: int = 10
) -> list[Launch]:
    """Record an operation's forward and backward launch, for `size` points or states."""

    def empty(*shape: int, is_complex: bool = False) -> torch.Tensor:
        return torch.empty(shape, dtype=dtype.to_complex() if is_complex else dtype, device="meta")

    symbols, points = empty(64, 32, is_complex=True), empty(size, is_complex=True)
    llr, causal = empty(64, 32, size.bit_length() - 1), empty(64, reach, is_complex=True)
    choices: dict[str, tuple[Any, tuple[Any, ...]]] = {
        "soft_map": (soft_map, (llr, points)),
        "demap": (demap, (symbols, empty(64, 32), llr, points, False)),
        "feedback": (feedback, (symbols, causal, empty(64), empty(64), llr, points, False)),
        "bcjr": (bcjr, (empty(64, 32, 2), empty(2 * size, 3).long(), False)),
    }
    (module, inputs), found = choices[name], []

    def record(kernel: Any, count: int, tiles: Tiling, *arguments: Any, **constants: Any) -> None:
        found.append(Launch(kernel, tiles, (count, *arguments), constants))

    with mock.patch.object(module, "launch", record):
        outs = module.forward(*inputs)
        outs = list(outs) if isinstance(outs, tuple) else [outs]
        module.backward(outs, outs, *inputs)
    return found


def usage(launch: Launch, capability: int) -> Usage:
    """Build the cubin for sm_`capability`."""
    constants = {"ROWS": launch.tiles.rows, **launch.constants}
    kinds = [
        f"*{_TYPES[x.dtype.to_real()]}" if isinstance(x, torch.Tensor) else "i32"
        for x in launch.arguments
    ]
    signature = dict(zip(launch.kernel.arg_names, kinds, strict=False))
    source = ASTSource(launch.kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    target, options = GPUTarget("cuda", capability, 32), launch.tiles.options()
    cubin = triton.compile(source, target, options).asm["cubin"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", str(path)]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    # The kernels have no arrays of their own, so any stack is spilled registers.
    ((registers, stack),) = re.findall(r"REG:(\d+) STACK:(\d+)", text)
    return Usage(int(registers), int(stack), len(cubin))


def _table() -> Iterator[str]:
    yield "operation  size  pass      rows  warps  registers and spilled bytes: sm_80, sm_90"
    for name in ("soft_map", "demap", "feedback", "bcjr"):
        for size in (4, 64, 256) if name == "bcjr" else (8, 16, 256):
            for launch in launches(name, size):
                used = [usage(launch, capability) for capability in (80, 90)]
                figures = ", ".join(f"{one.registers} / {one.spilled_bytes}" for one in used)
                way, (rows, warps) = launch.kernel.__name__.lstrip("_"), launch.tiles
                yield f"{name:<9} {size:>5}  {way:<8} {rows:>5} {warps:>6}  {figures}"


if __name__ == "__main__":
    for line in _table():
        print(line, flush=True)
