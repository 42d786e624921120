"""Kernels for `definitions.filters`."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel, subroutine
from torchdfe.ops.cpu.lanes import any_lane, conj, dot, splat
from torchdfe.ops.cpu.schur import place_taps, scratch_sizes, solve
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.filters import outputs

_HIGH_SNR = 1e4
_WIDE = np.empty(0, np.float64), np.empty(0, np.complex128)


def layout(taps: Tensor, before: int, after: int, stride: int) -> tuple[Any, ...]:
    """Return an array of the taps' type in double precision, the shape, and the scratch's sizes."""
    return _layout(taps.is_complex(), taps.shape[1], before, after, stride)


@functools.lru_cache(maxsize=64)
def _layout(is_complex: bool, length: int, before: int, after: int, stride: int) -> tuple[Any, ...]:
    size = stride * (before + 1 + after)
    shape = length, stride * before, size, stride
    return _WIDE[is_complex], shape, scratch_sizes(length, size, stride)


@inline
def _column_product(h: Any, vector: Any, m: int, shape: Any) -> Any:
    """Entry m of Hᴴ·vector."""
    length, _, size, stride = shape
    total, top = splat(h[0], 0.0), stride * (m + 1) - length
    for i in range(max(top, 0), min(top + length, size)):
        total += conj(h[i - top]) * vector[i]
    return total


@inline
def _equalized_var(h: Any, u: Any, shape: Any) -> Any:
    """Return 1/ξ for u = Σ⁻¹h₀. Taken from u itself, it leaves the filter unbiased."""
    xi = dot(h[0], u[shape[1]])
    for tap in range(1, shape[0]):
        xi += dot(h[tap], u[shape[1] + tap])
    return 1.0 / xi


@subroutine
def _solve_refined(vector: Any, residual: Any, work: Any, h: Any, v: Any, shape: Any) -> None:
    """`solve`; at high SNR again for what is left, as σ²'s gradient magnifies rounding by that."""
    (length, before, size, stride), energy = shape, splat(v[0], 0.0)
    for tap in range(length):
        energy += dot(h[tap], h[tap])
    for i in range(size):
        residual[i] = vector[i]
    solve(vector, work, h, v, shape)
    if not any_lane(energy > _HIGH_SNR * v[0]):
        return
    for i in range(size):
        residual[i] -= v[0] * vector[i]
    for m in range((size + length) // stride - 1):
        top = stride * (m + 1) - length
        if top != before:
            weight = v[1 if top < before else 2] * _column_product(h, vector, m, shape)
            for i in range(max(top, 0), min(top + length, size)):
                residual[i] -= weight * h[i - top]
    solve(residual, work, h, v, shape)
    for i in range(size):
        vector[i] += residual[i]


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
def _forward(queue: Any, plan: Any, inputs: Any, outs: Any) -> None:
    wide, shape, sizes = plan
    (length, _, size, _), span = shape, outs[1].shape[1]
    h, u, v = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    work = tile(wide, sizes[0]), tile(wide, sizes[2]), sizes
    vector, scalar = tile(outs[0], span + size), tile(outs[2], 1)
    for first in claims(queue):
        _load_double(h, v, (vector, scalar), inputs, first)
        place_taps(u, h, shape)
        solve(u, work, h, v, shape)
        ve = _equalized_var(h, u, shape)
        for i in range(size):
            vector[i] = u[i] * ve
        store(vector, outs[0], first, size)
        for m in range(span):
            vector[m] = _column_product(h, u, m, shape) * ve
        store(vector, outs[1], first, span)
        scalar[0] = ve
        store(scalar, outs[2], first, 1)


@kernel
def _backward(queue: Any, gradients: Any, plan: Any, inputs: Any, outs: Any) -> None:
    wide, shape, sizes = plan
    (length, before, size, stride), span = shape, gradients[1].shape[1]
    h, u, v = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    h_bar, z, v_bar = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    work = tile(wide, sizes[0]), tile(wide, sizes[2]), sizes
    vector, scalar = tile(gradients[0], span + size), tile(gradients[2], 1)
    own, spare = (before + length) // stride - 1, tile(wide, size)
    for first in claims(queue):
        _load_double(h, v, (vector, scalar), inputs, first)
        place_taps(u, h, shape)
        _solve_refined(u, spare, work, h, v, shape)
        ve = _equalized_var(h, u, shape)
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
        _solve_refined(z, spare, work, h, v, shape)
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
    outs = outputs(taps, *arguments)
    launch(_forward, taps.shape[0], layout(taps, *arguments[3:]), (taps, arguments[:3]), outs)
    return outs


def backward(gradients: list[Tensor], _: Any, taps: Tensor, *arguments: Any) -> list[Tensor]:
    variances, plan = arguments[:3], layout(taps, *arguments[3:])
    outs = torch.empty_like(taps), tuple(torch.empty_like(variance) for variance in variances)
    launch(_backward, len(taps), tuple(gradients), plan, (taps, variances), outs)
    return [outs[0], *outs[1]]
