"""Chooses the size of a kernel's tiles, and starts it."""

import contextlib
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from torchdfe.errors import InputError

_WARP = 32
_MAX_WARPS = 16
_MAX_REGISTERS, _REGISTER_FILE = 255, 65_536


class Tiling(NamedTuple):
    rows: int
    warps: int

    def options(self) -> dict[str, int]:
        # Left to itself, ptxas spills a few values to fit more warps than these kernels launch.
        registers = min(_MAX_REGISTERS, _REGISTER_FILE // (_WARP * self.warps))
        return {"num_warps": self.warps, "maxnreg": registers}


def tiling(width: int, like: Tensor, per_thread: int) -> Tiling:
    """Size a tile of `width` columns so that a thread holds `per_thread` floats of it.

    Each kernel's `per_thread` is set so that ptxas reports no spills for sm_80 and sm_90: see
    `report`. One warp is preferred, because its reductions need no barrier.
    """
    elements = _WARP * max(per_thread * 4 // like.element_size(), 1)
    return Tiling(min(max(elements // width, 1), _WARP), min(max(width // elements, 1), _MAX_WARPS))


def launch(kernel: Any, count: int, tiles: Tiling, *arguments: Any, **constants: Any) -> None:
    """Run `kernel(count, *arguments)` over `count` rows."""
    device = arguments[0].device
    if device.type == "cpu":
        if not triton.knobs.runtime.interpret:
            raise InputError("Triton runs on CPU tensors only with TRITON_INTERPRET=1")
        # The interpreter's time goes with the number of programs, not with their size.
        tiles = Tiling(min(triton.next_power_of_2(count), 64 * tiles.rows), 1)
    if not count:
        return
    values = [torch.view_as_real(x) if _is_complex(x) else x for x in arguments]
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        start = kernel[(triton.cdiv(count, tiles.rows),)]
        start(count, *values, ROWS=tiles.rows, **tiles.options(), **constants)


def _is_complex(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_complex()
