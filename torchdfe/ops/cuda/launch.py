"""Shares work out among threads, and starts a kernel."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.errors import InputError
from torchdfe.ops import layout
from torchdfe.ops.cuda.lanes.reductions import mixes_lanes
from torchdfe.ops.fallback import TooLargeError

_WARP = 32
_MAX_WARPS = 16
_MAX_TILE = 1 << 17  # bytes: half of the registers
_MAX_REGISTERS, _REGISTER_FILE = 255, 65_536
# The interpreter's time goes with the number of programs, not with their size.
_INTERPRETED_ROWS = 64


class Tiling(NamedTuple):
    rows: int
    warps: int
    programs: int = 1  #: that should fit a multiprocessor at once; with 0, ptxas decides

    def options(self, is_amd: bool = bool(torch.version.hip)) -> dict[str, int]:
        # Triton may compute a value twice. With multiply-adds fused at the compiler's whim, the two
        # would differ, and a maximum would equal none of the metrics. So `tl.fma` is explicit.
        options = {"num_warps": self.warps, "enable_fp_fusion": False}
        if is_amd or not self.programs:  # AMD's backend refuses a limit on registers
            return options
        # Left to itself, ptxas spills a few values to fit more warps than these kernels launch.
        threads = _WARP * self.warps * self.programs
        return options | {"maxnreg": min(_MAX_REGISTERS, _REGISTER_FILE // threads)}


FLAT = Tiling(256, 4)  #: for rows of one value
SPAN = tl.constexpr(128)  #: the columns of a long row that are taken at a time


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, but a new size or alignment compiles nothing anew."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names)


def on_host(table: Tensor) -> np.ndarray | None:
    """Return the values of a module's table, if that takes no wait for the device."""
    return table.detach().numpy() if table.is_cpu else getattr(table, "on_host", None)


def per_block(kernel: Any, count: int, *arguments: Any, **constants: Any) -> None:
    """Run `kernel(count, *arguments)` with a thread for each block: see `threads.own_block`.

    Tensors arrive with the blocks last. Flatten one that the blocks share.
    """
    rows = 4 * _WARP if arguments[0].is_cpu and triton.knobs.runtime.interpret else _WARP
    values = count, *_arranged(arguments, layout.blocks_last)
    start(kernel, triton.cdiv(count, rows), Tiling(rows, 1), values, constants)


def per_run(kernel: Any, count: int, runs: int, *arguments: Any, **constants: Any) -> None:
    """Likewise, with a thread for each of a block's `runs`: see `threads.own_run`."""
    rows = 32 * _WARP if arguments[0].is_cpu and triton.knobs.runtime.interpret else 4 * _WARP
    lanes = min(triton.next_power_of_2(max(count, 1)), rows)
    programs = triton.cdiv(count, lanes) * triton.cdiv(runs, rows // lanes)
    values = count, lanes.bit_length() - 1, *_arranged(arguments, layout.blocks_last)
    start(kernel, programs, Tiling(rows, 4, 0), values, constants)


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
    """Run `kernel(count, *arguments)` over tiles of `count` rows, on contiguous tensors."""
    if arguments[0].is_cpu and triton.knobs.runtime.interpret:
        rows = min(triton.next_power_of_2(max(count, 1)), _INTERPRETED_ROWS * tiles.rows)
        tiles = Tiling(rows, 1)
    values = count, *_arranged(arguments, layout.contiguous)
    start(kernel, triton.cdiv(count, tiles.rows), tiles, values, constants)


def start(
    kernel: Any, programs: int, tiles: Tiling, arguments: Sequence[Any], constants: dict[str, Any]
) -> None:
    """Every launch ends here."""
    device = next(x.device for x in arguments if torch.is_tensor(x))
    if device.type == "cpu" and not triton.knobs.runtime.interpret:
        raise InputError("Triton runs on CPU tensors only with TRITON_INTERPRET=1")
    if not programs:
        return
    values, named = as_reals(arguments), constants | tiles.options() | {"ROWS": tiles.rows}
    # Spare threads compute with zeros, of which the interpreter's NumPy would warn.
    with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
        try:
            built = kernel[(programs,)](*values, **named)
        except triton.OutOfResources as error:  # shared memory differs from one GPU to the next
            raise TooLargeError from error
    if device.type == "cuda" and _is_miscompiled(built):
        raise TooLargeError  # so this call takes the definition


@functools.cache
def _is_miscompiled(built: Any) -> bool:
    return mixes_lanes(built.asm["ttgir"])


def _arranged(arguments: Sequence[Any], arrange: Callable[[Tensor], Tensor]) -> list[Any]:
    return [arrange(x) if torch.is_tensor(x) else x for x in arguments]


def as_reals(arguments: Sequence[Any]) -> list[Any]:
    return [
        torch.view_as_real(x) if torch.is_tensor(x) and x.is_complex() else x for x in arguments
    ]
