"""Kernels for `definitions.filters`. Σ has a band as wide as the taps are many."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.banded import factor, solve
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel, subroutine
from torchdfe.ops.cpu.lanes import conj, dot, splat
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.filters import in_samples, outputs


def widened(taps: Tensor) -> np.ndarray:
    """An array whose type tells a kernel the double-precision form of the taps."""
    return np.empty(0, np.complex128 if taps.is_complex() else np.float64)


@subroutine
def solve_column(u: Any, work: Any, h: Any, v: Any, shape: Any) -> Any:
    """Factor Σ for v = (σ², vc, va), put Σ⁻¹h₀ in `u`, and return ξ. Sizes are in samples."""
    (band, inverse, row), (length, before, size, stride) = work, shape
    for d in range(length):
        # Entry (j+d, j) sums h[l+d]·conj(h[l]) over future symbols (l < j-N_p) and past ones
        # (l > j-N_p). Running sums give both in O(W) for the diagonal.
        for phase in range(stride):
            total, j = splat(h[0], 0.0), phase
            while j < size - d:
                band[(j + d) * length + d] = v[2] * total
                if 0 <= j - before < length - d:
                    total += h[j - before + d] * conj(h[j - before])
                j += stride
            total = splat(h[0], 0.0)
            while j > phase:
                j -= stride
                band[(j + d) * length + d] += v[1] * total
                if 0 <= j - before < length - d:
                    total += h[j - before + d] * conj(h[j - before])
    clear(u, size)
    for i in range(size):
        band[i * length] += v[0]
    for tap in range(length):
        u[before + tap] = h[tap]
    factor(band, inverse, row, size, length)
    solve(u, band, inverse, size, length)
    xi = splat(v[0], 0.0)
    for tap in range(length):
        xi += dot(h[tap], u[before + tap])
    return xi


@inline
def _column_product(h: Any, vector: Any, m: int, shape: Any) -> Any:
    """Entry m of Hᴴ·vector."""
    length, _, size, stride = shape
    total, top = splat(h[0], 0.0), stride * (m + 1) - length
    for i in range(max(top, 0), min(top + length, size)):
        total += conj(h[i - top]) * vector[i]
    return total


@inline
def _load_double(h: Any, v: Any, staging: Any, inputs: Any, first: int) -> None:
    (taps, variances), (narrow_taps, narrow) = inputs, staging
    load(narrow_taps, taps, first, taps.shape[1])
    for tap in range(taps.shape[1]):
        h[tap] = narrow_taps[tap]
    for i in range(3):
        load(narrow, variances[i], first, 1)
        v[i] = narrow[0]


@kernel
def _forward(queue: Any, wide: Any, inputs: Any, shape: Any, outs: Any) -> None:
    (length, _, size, _), span = shape, outs[1].shape[1]
    h, u, v = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    work = tile(wide, size * length), tile(np.float64, size), tile(wide, length)
    vector, scalar = tile(outs[0], span + size), tile(outs[2], 1)
    for first in claims(queue):
        _load_double(h, v, (vector, scalar), inputs, first)
        ve = 1.0 / solve_column(u, work, h, v, shape)
        for i in range(size):
            vector[i] = u[i] * ve
        store(vector, outs[0], first, size)
        for m in range(span):
            vector[m] = _column_product(h, u, m, shape) * ve
        store(vector, outs[1], first, span)
        scalar[0] = ve
        store(scalar, outs[2], first, 1)


@kernel
def _backward(queue: Any, gradients: Any, wide: Any, inputs: Any, shape: Any, outs: Any) -> None:
    (length, before, size, stride), span = shape, gradients[1].shape[1]
    h, u, v = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    h_bar, z, v_bar = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    work = tile(wide, size * length), tile(np.float64, size), tile(wide, length)
    vector, scalar = tile(gradients[0], span + size), tile(gradients[2], 1)
    own = (before + length) // stride - 1
    for first in claims(queue):
        _load_double(h, v, (vector, scalar), inputs, first)
        ve = 1.0 / solve_column(u, work, h, v, shape)
        clear(h_bar, length)
        clear(v_bar, 3)

        # Back through g = Hᴴf: z gathers the gradient of f = u·ve.
        load(vector, gradients[0], first, size)
        for i in range(size):
            z[i] = vector[i]
        load(vector, gradients[1], first, span)
        load(scalar, gradients[2], first, 1)
        xi_bar = 0.0 - scalar[0] * ve * ve
        for i in range(size):
            for tap in range(i % stride, length, stride):
                g_bar = vector[(i + length - tap) // stride - 1]
                z[i] += h[tap] * g_bar
                h_bar[tap] += u[i] * ve * conj(g_bar)
            xi_bar -= dot(z[i], u[i]) * ve * ve
            z[i] *= ve

        # Back through ξ = h₀ᴴu and u = Σ⁻¹h₀. The gradient of Σ is then -z·uᴴ.
        for tap in range(length):
            z[before + tap] += xi_bar * h[tap]
        solve(z, work[0], work[1], size, length)
        for tap in range(length):
            h_bar[tap] += xi_bar * u[before + tap] + z[before + tap]
        for i in range(size):
            v_bar[0] -= dot(z[i], u[i])
        for m in range(span):
            if m != own:
                side = 1 if m < own else 2
                p = _column_product(h, z, m, shape)
                q = _column_product(h, u, m, shape)
                v_bar[side] -= dot(p, q)
                top = stride * (m + 1) - length
                for i in range(max(top, 0), min(top + length, size)):
                    h_bar[i - top] -= v[side] * (z[i] * conj(q) + u[i] * conj(p))

        for tap in range(length):
            vector[tap] = h_bar[tap]
        store(vector, outs[0], first, length)
        for i in range(3):
            scalar[0] = v_bar[i]
            store(scalar, outs[1][i], first, 1)


def forward(taps: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    outs, shape = outputs(taps, *arguments), in_samples(taps, *arguments[3:])
    launch(_forward, len(taps), widened(taps), (taps, arguments[:3]), shape, outs)
    return outs


def backward(gradients: list[Tensor], _: Any, taps: Tensor, *arguments: Any) -> list[Tensor]:
    variances, shape = arguments[:3], in_samples(taps, *arguments[3:])
    outs = torch.empty_like(taps), tuple(torch.empty_like(variance) for variance in variances)
    launch(_backward, len(taps), tuple(gradients), widened(taps), (taps, variances), shape, outs)
    return [outs[0], *outs[1]]
