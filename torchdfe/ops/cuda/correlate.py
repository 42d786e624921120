"""Kernels for `definitions.correlate`. A row is one output."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import load_pair, own_rows, store_pair
from torchdfe.ops.cuda.numbers import load
from torchdfe.ops.definitions.correlate import gradients_by, outputs


@triton.jit
def filter_output(signal, weights, block, start, size, width, first):
    """Return Σ conj(weights[i])·signal[start + i] of each block, from i = `first` on."""
    real = tl.zeros(block.shape, signal.dtype.element_ty)
    imag = tl.zeros_like(real)
    for i in range(first, width):
        at = start + i
        x_real, x_imag = load(signal, block * size + at, (at >= 0) & (at < size), True)
        w_real, w_imag = load_pair(weights, block * width + i)
        real = tl.fma(w_imag, x_imag, tl.fma(w_real, x_real, real))
        imag = tl.fma(-w_imag, x_real, tl.fma(w_real, x_imag, imag))
    return real, imag


@triton.jit
def _forward(count, signal, weights, out, size, width, offset, length, ROWS: tl.constexpr):
    rows, live = own_rows(count, ROWS)
    block, start = rows // length, (rows % length).to(tl.int32) - offset
    real, imag = filter_output(signal, weights, block, start, size, width, 0)
    store_pair(out, rows, real, imag, live)


def forward(signal: Tensor, weights: Tensor, offset: int, length: int) -> Tensor:
    out, sizes = outputs(signal, weights, offset, length), (signal.shape[1], weights.shape[1])
    launch(_forward, out.numel(), FLAT, signal, weights, out, *sizes, offset, length)
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    return gradients_by(forward, gradients[0], *arguments[:3])
