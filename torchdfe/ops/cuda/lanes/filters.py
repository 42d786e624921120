"""Kernels for `definitions.filters` on long channels, with the factor of Σ that `schur` makes.

A `shape` holds the taps' number, N_p and the window, all in samples, and the stride.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.banded import pass_on
from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.lanes.schur import factor, tiles_for
from torchdfe.ops.cuda.lanes.tiles import inner, load, load_double, pick, store, times
from torchdfe.ops.cuda.launch import launch
from torchdfe.ops.definitions.filters import in_samples, outputs


@triton.jit
def _substitute(band, halfway, out, rows, live, size, RING: tl.constexpr, COMPLEX: tl.constexpr):
    """Store U⁻¹·halfway."""
    tl.debug_barrier()  # other threads read what these have stored
    slots, real = tl.arange(0, RING)[None, :], tl.zeros([rows.shape[0], RING], tl.float64)
    imag = tl.zeros_like(real)
    for step in range(size):
        j = size - 1 - step
        at, lag = rows * size + j, (slots - j) & (RING - 1)
        row_real, row_imag = load(band, at[:, None] * RING + lag, lag > 0, COMPLEX)
        less_real, less_imag = inner(row_real, row_imag, real, imag)
        own_real, own_imag = load(halfway, at, live, COMPLEX)
        own_real, own_imag = own_real - less_real, own_imag - less_imag
        real = tl.where(lag == 0, own_real[:, None], real)
        imag = tl.where(lag == 0, own_imag[:, None], imag)
        store(out, at, own_real, own_imag, live, COMPLEX)
    tl.debug_barrier()


@triton.jit
def _under_column(vector, rows, top, shape, RING: tl.constexpr, COMPLEX: tl.constexpr):
    """Load the entries of a vector that meet the taps of the column that begins at `top`."""
    slots = tl.arange(0, RING)[None, :]
    inside = (slots < shape[0]) & (top + slots >= 0) & (top + slots < shape[2])
    return load(vector, rows[:, None] * shape[2] + top + slots, inside, COMPLEX)


@triton.jit
def _forward(
    count, taps, noise_var, causal_var, anticausal_var, band, halfway, u, forward, cancel, variance,
    length, before, size, stride,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    shape, slots = (length, before, size, stride), tl.arange(0, RING)[None, :]
    v = tl.load(noise_var + rows), tl.load(causal_var + rows), tl.load(anticausal_var + rows)
    ve = 1 / factor(taps, rows, v, shape, (band, halfway, live), RING, COMPLEX, STRIDE)
    _substitute(band, halfway, u, rows, live, size, RING, COMPLEX)
    tl.store(variance + rows, ve, live)
    for start in range(0, size, RING):
        at, inside = rows[:, None] * size + start + slots, live[:, None] & (start + slots < size)
        f_real, f_imag = load(u, at, inside, COMPLEX)
        store(forward, at, f_real * ve[:, None], f_imag * ve[:, None], inside, COMPLEX)
    h_real, h_imag = load_double(taps, rows[:, None] * length + slots, slots < length, COMPLEX)
    span = (size + length) // stride - 1
    for m in range(span):
        u_real, u_imag = _under_column(u, rows, stride * (m + 1) - length, shape, RING, COMPLEX)
        g_real, g_imag = inner(h_real, -h_imag, u_real, u_imag)
        store(cancel, rows * span + m, g_real * ve, g_imag * ve, live, COMPLEX)


@triton.jit
def _backward(
    count, forward_bar, cancel_bar, variance_bar, taps, noise_var, causal_var, anticausal_var,
    band, halfway, u, y, taps_bar, noise_bar, causal_bar, anticausal_bar,
    length, before, size, stride,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr, STRIDE: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    shape, slots = (length, before, size, stride), tl.arange(0, RING)[None, :]
    v = tl.load(noise_var + rows), tl.load(causal_var + rows), tl.load(anticausal_var + rows)
    ve = 1 / factor(taps, rows, v, shape, (band, halfway, live), RING, COMPLEX, STRIDE)
    _substitute(band, halfway, u, rows, live, size, RING, COMPLEX)
    h_real, h_imag = load_double(taps, rows[:, None] * length + slots, slots < length, COMPLEX)
    span, zeros = (size + length) // stride - 1, tl.zeros_like(h_real)

    # Back through g = Hᴴf and f = u·ve: y is Σ⁻¹ times the whole gradient of f.
    w_real, w_imag, ve_bar = zeros, zeros, tl.load(variance_bar + rows).to(tl.float64)
    for j in range(size):
        at, lag = rows * size + j, (slots - j) & (RING - 1)
        column = rows[:, None] * span + (j + length - slots) // stride - 1
        meets = (slots < length) & (slots % stride == j % stride)
        pull_real, pull_imag = load_double(cancel_bar, column, meets, COMPLEX)
        via_real, via_imag = inner(h_real, h_imag, pull_real, pull_imag)
        own_real, own_imag = load_double(forward_bar, at, live, COMPLEX)
        own_real, own_imag = own_real + via_real, own_imag + via_imag
        one_real, one_imag = load(u, at, live, COMPLEX)
        ve_bar += own_real * one_real + own_imag * one_imag
        own_real, own_imag = own_real + pick(w_real, lag == 0), own_imag + pick(w_imag, lag == 0)
        row_real, row_imag = load(band, at[:, None] * RING + lag, live[:, None], COMPLEX)
        w_real, w_imag = pass_on(w_real, w_imag, row_real, row_imag, own_real, own_imag, lag == 0)
        inverse = pick(row_real, lag == 0)
        store(halfway, at, own_real * inverse, own_imag * inverse, live, COMPLEX)
    _substitute(band, halfway, y, rows, live, size, RING, COMPLEX)

    # Back through ξ = h₀ᴴu and u = Σ⁻¹h₀. With z = ve·y + ξ_bar·u, the gradient of Σ is -z·uᴴ.
    xi_bar, scale = (-ve_bar * ve * ve)[:, None], ve[:, None]
    real, imag, diagonal = zeros, zeros, zeros
    vc_bar, va_bar = tl.zeros_like(ve), tl.zeros_like(ve)
    for m in range(span):
        top = stride * (m + 1) - length
        u_real, u_imag = _under_column(u, rows, top, shape, RING, COMPLEX)
        z_real, z_imag = _under_column(y, rows, top, shape, RING, COMPLEX)
        z_real, z_imag = scale * z_real + xi_bar * u_real, scale * z_imag + xi_bar * u_imag
        diagonal -= tl.where(slots < stride, z_real * u_real + z_imag * u_imag, 0.0)
        p_real, p_imag = inner(h_real, -h_imag, z_real, z_imag)
        q_real, q_imag = inner(h_real, -h_imag, u_real, u_imag)
        vc_bar -= tl.where(top < before, p_real * q_real + p_imag * q_imag, 0.0)
        va_bar -= tl.where(top > before, p_real * q_real + p_imag * q_imag, 0.0)
        weight = tl.where(top < before, v[1], tl.where(top > before, v[2], 0.0)).to(tl.float64)
        g_real, g_imag = load_double(cancel_bar, rows * span + m, live, COMPLEX)
        g_real, g_imag = ve * g_real - weight * p_real, ve * g_imag - weight * p_imag
        a_real, a_imag = times(u_real, u_imag, g_real[:, None], -g_imag[:, None])
        q_real, q_imag = weight * q_real, weight * q_imag
        b_real, b_imag = times(z_real, z_imag, q_real[:, None], -q_imag[:, None])
        real += a_real - b_real + tl.where(top == before, xi_bar * u_real + z_real, 0.0)
        imag += a_imag - b_imag + tl.where(top == before, xi_bar * u_imag + z_imag, 0.0)
    inside = live[:, None] & (slots < length)
    store(taps_bar, rows[:, None] * length + slots, real, imag, inside, COMPLEX)
    tl.store(noise_bar + rows, tl.sum(diagonal, 1), live)
    tl.store(causal_bar + rows, vc_bar, live)
    tl.store(anticausal_bar + rows, va_bar, live)


def _run(kernel: Any, gradients: list[Tensor], arguments: tuple[Any, ...], outs: Any) -> None:
    taps = arguments[0]
    shape, (tiles, constants) = in_samples(taps, *arguments[4:]), tiles_for(taps, arguments[6])
    wide, rows = torch.promote_types(taps.dtype, torch.float64), (len(taps), shape[2])
    band = taps.new_empty(*rows, constants["RING"], dtype=wide)
    vectors = [band.new_empty(rows) for _ in range(3 if gradients else 2)]
    tensors = *gradients, *arguments[:4], band, *vectors, *outs
    launch(kernel, len(taps), tiles, *tensors, *shape, **constants)


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*arguments)
    _run(_forward, [], arguments, outs)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    outs = [tensor.new_empty(tensor.shape) for tensor in arguments[:4]]
    _run(_backward, gradients, arguments, outs)
    return outs
