"""Chooses the size of a kernel's tiles, and starts it."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from torchdfe.errors import InputError
from torchdfe.ops.cuda.reductions import mixes_lanes
from torchdfe.ops.fallback import TooLargeError

_WARP = 32
_MAX_WARPS = 16
_MAX_TILE = 1 << 17  # bytes: half of the registers
_MAX_REGISTERS, _REGISTER_FILE = 255, 65_536


class Tiling(NamedTuple):
    rows: int
    warps: int

    def options(self, is_amd: bool = bool(torch.version.hip)) -> dict[str, int]:
        # Triton may compute a value twice. With multiply-adds fused at the compiler's whim, the two
        # would differ, and a maximum would equal none of the metrics. So `tl.fma` is explicit.
        options = {"num_warps": self.warps, "enable_fp_fusion": False}
        if is_amd:  # whose backend refuses a limit on registers
            return options
        # Left to itself, ptxas spills a few values to fit more warps than these kernels launch.
        return options | {"maxnreg": min(_MAX_REGISTERS, _REGISTER_FILE // (_WARP * self.warps))}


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
    values = as_reals(arguments)
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        start = kernel[(triton.cdiv(count, tiles.rows),)]
        try:
            built = start(count, *values, ROWS=tiles.rows, **tiles.options(), **constants)
        except triton.OutOfResources as error:  # shared memory differs from one GPU to the next
            raise TooLargeError from error
    if device.type == "cuda" and _is_miscompiled(built):
        raise TooLargeError  # so this call takes the definition


@functools.cache
def _is_miscompiled(built: Any) -> bool:
    return mixes_lanes(built.asm["ttgir"])


def as_reals(arguments: Sequence[Any]) -> list[Any]:
    return [
        torch.view_as_real(x) if torch.is_tensor(x) and x.is_complex() else x for x in arguments
    ]
