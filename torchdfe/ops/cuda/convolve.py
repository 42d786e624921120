"""The kernel for `definitions.convolve`. A row is one sample."""

import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.lanes.tiles import load, store, times
from torchdfe.ops.cuda.launch import FLAT, kernel, launch
from torchdfe.ops.definitions.convolve import outputs


@kernel
def _forward(
    count, symbols, taps, out, size, branches, length,
    ROWS: tl.constexpr, CHANGING: tl.constexpr, COMPLEX: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    branch, n = rows // (size + length - 1), rows % (size + length - 1)
    first_symbol, first_tap = branch // branches * size, (rows if CHANGING else branch) * length
    real = tl.zeros([ROWS], out.dtype.element_ty)
    imag = tl.zeros_like(real)
    for delay in range(length):
        k = n - delay
        x_real, x_imag = load(symbols, first_symbol + k, (k >= 0) & (k < size), COMPLEX)
        h_real, h_imag = load(taps, first_tap + delay, live, COMPLEX)
        more_real, more_imag = times(h_real, h_imag, x_real, x_imag)
        real, imag = real + more_real, imag + more_imag
    store(out, rows, real, imag, live, COMPLEX)


def forward(symbols: Tensor, taps: Tensor) -> Tensor:
    out, (_, branches, moments, length) = outputs(symbols, taps), taps.shape
    launch(
        _forward, out.numel(), FLAT, symbols, taps, out, symbols.shape[1], branches, length,
        CHANGING=moments > 1, COMPLEX=taps.is_complex(),
    )  # fmt: skip
    return out
