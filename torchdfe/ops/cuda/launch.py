"""Chooses the size of a kernel's tiles, and starts it."""

import contextlib
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.errors import InputError
from torchdfe.ops.fallback import TooLargeError

_WARP = 32
_MAX_WARPS = 16
_MAX_TILE = 1 << 17  # bytes: half of the registers
_MAX_REGISTERS, _REGISTER_FILE = 255, 65_536


class Tiling(NamedTuple):
    rows: int
    warps: int

    def options(self) -> dict[str, int]:
        # Left to itself, ptxas spills a few values to fit more warps than these kernels launch.
        registers = min(_MAX_REGISTERS, _REGISTER_FILE // (_WARP * self.warps))
        # Triton may compute a value twice. With multiply-adds fused at the compiler's whim, the two
        # would differ, and a maximum would equal none of the metrics. So `tl.fma` is explicit.
        return {"num_warps": self.warps, "maxnreg": registers, "enable_fp_fusion": False}


FLAT = Tiling(256, 4)  #: for rows of one value
ALONG, SPAN = Tiling(1, 1), tl.constexpr(128)  #: for long rows, and the columns taken at a time


def tiling(width: int, dtype: torch.dtype, per_thread: int) -> Tiling:
    """Size a tile of `width` columns so that a thread holds `per_thread` floats of it.

    Each kernel's `per_thread` is set so that ptxas reports no spills for sm_80 and sm_90: see
    `report`. One warp is preferred, because its reductions need no barrier.
    """
    if width * dtype.itemsize > _MAX_TILE:
        raise TooLargeError
    elements = _WARP * max(per_thread * 4 // dtype.itemsize, 1)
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
        try:
            start(count, *values, ROWS=tiles.rows, **tiles.options(), **constants)
        except triton.OutOfResources as error:  # shared memory differs from one GPU to the next
            raise TooLargeError from error


def _is_complex(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_complex()
