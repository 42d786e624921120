"""Kernels for `definitions.whiten`.

Each sample, from the last one back, adds an outer product to A. Sample n is the last to add
anything to row n, which is then eliminated.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.banded import add_outer, pass_on, ring_for, take_row
from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.lanes.tiles import inner, load, load_double, pick, store, times
from torchdfe.ops.cuda.launch import launch
from torchdfe.ops.definitions.whiten import outputs


@triton.jit
def _at_time(row, n, count):
    """Index an array [rows, count], whose last axis may have been cut to 1."""
    return row * count + tl.minimum(n, count - 1)


@triton.jit
def _sample(received, branch, n, lag, sizes, COMPLEX: tl.constexpr):
    """Return sample n of a branch, its taps by slot, and 1/σ²."""
    samples, taps, noise_var = received
    size, length, tap_times, noise_times = sizes
    y_real, y_imag = load_double(samples, branch * (size + length - 1) + n, branch >= 0, COMPLEX)
    at = _at_time(branch, n, tap_times)[:, None] * length + lag
    h_real, h_imag = load_double(taps, at, lag < length, COMPLEX)
    weight = 1 / tl.load(noise_var + _at_time(branch, n, noise_times)).to(tl.float64)
    return y_real, y_imag, h_real, h_imag, weight


@triton.jit
def _forward(
    count, samples, taps, noise_var, means, variances, filtered, causal, precision,
    size, length, branches, tap_times, noise_times, variance_times,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    received, sizes = (samples, taps, noise_var), (size, length, tap_times, noise_times)
    real, b_real = tl.zeros([ROWS, RING, RING], tl.float64), tl.zeros([ROWS, RING], tl.float64)
    imag, b_imag = tl.zeros_like(real), tl.zeros_like(b_real)
    for step in range(size + length - 1):
        n = size + length - 2 - step
        lag = (n - tl.arange(0, RING)[None, :]) & (RING - 1)
        for r in range(branches):
            y_real, y_imag, h_real, h_imag, weight = _sample(
                received, rows * branches + r, n, lag, sizes, COMPLEX
            )
            real, imag = add_outer(real, imag, h_real, h_imag, weight, COMPLEX)
            y_real, y_imag = y_real * weight, y_imag * weight
            more_real, more_imag = times(h_real, -h_imag, y_real[:, None], y_imag[:, None])
            b_real, b_imag = b_real + more_real, b_imag + more_imag

        # Past the block's end the symbols are known to be zero, and their rows just leave.
        at, here, inside = rows * size + n, lag == 0, live & (n < size)
        prior = 1 / tl.load(variances + _at_time(rows, n, variance_times)).to(tl.float64)
        row_real, row_imag, real, imag = take_row(real, imag, here, COMPLEX)
        pivot = pick(row_real, here) + prior
        inverse, row_real = tl.where(n < size, 1 / pivot, 0.0), tl.where(here, 0.0, row_real)
        real, imag = add_outer(real, imag, row_real, row_imag, -inverse, COMPLEX)
        u_real, u_imag = load_double(means, at, inside, COMPLEX)
        u_real = (u_real * prior + pick(b_real, here)) * inverse
        u_imag = (u_imag * prior + pick(b_imag, here)) * inverse
        b_real, b_imag = pass_on(b_real, b_imag, row_real, row_imag, u_real, u_imag, here)
        store(filtered, at, u_real, u_imag, inside, COMPLEX)
        store(
            causal, at[:, None] * (length - 1) + lag - 1,
            row_real * inverse[:, None], row_imag * inverse[:, None],
            inside[:, None] & (lag > 0) & (lag < length), COMPLEX,
        )  # fmt: skip
        tl.store(precision + at, pivot, inside)


@triton.jit
def _through(real, imag, g_real, g_imag):
    """Return Σ_a corner[a, b]·g[a]."""
    return inner(real, imag, g_real[:, :, None], g_imag[:, :, None])


@triton.jit
def _backward(
    count, filtered_bar, causal_bar, precision_bar, filtered, causal, precision,
    samples, taps, noise_var, means, variances,
    samples_bar, taps_bar, noise_bar, means_bar, variances_bar,
    size, length, branches, tap_times, noise_times, variance_times,
    ROWS: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr,
):  # fmt: skip
    """The corner holds the Hermitian gradient of A, and s that of b. Each time gets a gradient."""
    rows, live = own_rows(count, ROWS)
    received, sizes = (samples, taps, noise_var), (size, length, tap_times, noise_times)
    real, s_real = tl.zeros([ROWS, RING, RING], tl.float64), tl.zeros([ROWS, RING], tl.float64)
    imag, s_imag = tl.zeros_like(real), tl.zeros_like(s_real)
    for n in range(size + length - 1):
        lag = (n - tl.arange(0, RING)[None, :]) & (RING - 1)
        at, here, inside = rows * size + n, lag == 0, live & (n < size)
        places = at[:, None] * (length - 1) + lag - 1
        past = inside[:, None] & (lag > 0) & (lag < length)
        c_real, c_imag = load(causal, places, past, COMPLEX)
        u_real, u_imag = load(filtered, at, inside, COMPLEX)
        inverse = 1 / tl.load(precision + at, inside, 1.0)
        e_real, e_imag = _through(real, imag, c_real, c_imag)
        via_real, via_imag = inner(s_real, s_imag, c_real, c_imag)
        own_real, own_imag = load_double(filtered_bar, at, inside, COMPLEX)
        own_real, own_imag = own_real * inverse - via_real, own_imag * inverse - via_imag
        row_real, row_imag = load_double(causal_bar, places, past, COMPLEX)
        row_real = row_real * inverse[:, None] - e_real
        row_imag = row_imag * inverse[:, None] - e_imag
        pivot_bar = tl.load(precision_bar + at, inside, 0.0) - own_real * u_real - own_imag * u_imag
        pivot_bar -= tl.sum(row_real * c_real + row_imag * c_imag, 1)
        less_real, less_imag = times(s_real, -s_imag, u_real[:, None], u_imag[:, None])
        row_real = tl.where(past, (row_real - e_real - less_real) / 2, 0.0)
        row_imag = tl.where(past, (row_imag - e_imag - less_imag) / 2, 0.0)
        row_real = tl.where(here, pivot_bar[:, None], row_real)
        real = tl.where(here[:, None, :], row_real[:, :, None], real)
        real = tl.where(here[:, :, None], row_real[:, None, :], real)
        if COMPLEX:
            imag = tl.where(here[:, None, :], -row_imag[:, :, None], imag)
            imag = tl.where(here[:, :, None], row_imag[:, None, :], imag)
        s_real = tl.where(here, own_real[:, None], s_real)
        s_imag = tl.where(here, own_imag[:, None], s_imag)

        prior = 1 / tl.load(variances + _at_time(rows, n, variance_times)).to(tl.float64)
        m_real, m_imag = load_double(means, at, inside, COMPLEX)
        store(means_bar, at, own_real * prior, own_imag * prior, inside, COMPLEX)
        prior_bar = pivot_bar + own_real * m_real + own_imag * m_imag
        tl.store(variances_bar + at, -prior_bar * prior * prior, inside)
        for r in range(branches):
            branch = rows * branches + r
            y_real, y_imag, h_real, h_imag, weight = _sample(
                received, branch, n, lag, sizes, COMPLEX
            )
            f_real, f_imag = _through(real, imag, h_real, h_imag)
            z_real, z_imag = inner(s_real, s_imag, h_real, h_imag)
            sample = branch * (size + length - 1) + n
            store(samples_bar, sample, z_real * weight, z_imag * weight, live, COMPLEX)
            weight_bar = tl.sum(f_real * h_real + f_imag * h_imag, 1)
            weight_bar += z_real * y_real + z_imag * y_imag
            tl.store(noise_bar + sample, -weight_bar * weight * weight, live)
            g_real, g_imag = times(s_real, -s_imag, y_real[:, None], y_imag[:, None])
            store(
                taps_bar, sample[:, None] * length + lag,
                (2 * f_real + g_real) * weight[:, None], (2 * f_imag + g_imag) * weight[:, None],
                live[:, None] & (lag < length), COMPLEX,
            )  # fmt: skip


def _run(kernel: Any, inputs: tuple[Tensor, ...], *tensors: Tensor) -> None:
    _, taps, noise_var, means, variances = inputs
    (blocks, branches, tap_times, length), (tiles, constants) = taps.shape, ring_for(taps)
    sizes = means.shape[1], length, branches, tap_times, noise_var.shape[2], variances.shape[1]
    launch(kernel, blocks, tiles, *tensors, *sizes, **constants)


def _double(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape or like.shape, dtype=torch.promote_types(like.dtype, torch.float64))


def forward(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*inputs)
    _run(_forward, inputs, *inputs, *outs)
    return outs


def backward(gradients: list[Tensor], results: list[Tensor], *inputs: Tensor) -> list[Tensor]:
    # At high SNR the gradients' terms cancel, so all that they are made of stays in double.
    samples, taps, noise_var, means, variances = inputs
    factors = [_double(result) for result in results]
    _run(_forward, inputs, *inputs, *factors)
    outs = [
        samples.new_empty(samples.shape),
        _double(taps, *samples.shape, taps.shape[3]),
        _double(noise_var, *samples.shape),
        means.new_empty(means.shape),
        _double(variances, *means.shape),
    ]
    _run(_backward, inputs, *gradients, *factors, *inputs, *outs)
    return [out.sum_to_size(x.shape).to(x.dtype) for out, x in zip(outs, inputs, strict=True)]
