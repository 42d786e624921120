"""Kernels for `definitions.filters`.

Σ is summed from H's columns, one a symbol period. The column t begins in the window's row STRIDE·t,
so the first ones begin above it. A `shape` holds the taps' number, N_p and the window, all in
samples, and the stride. The factor is `kept` as N+1 numbers a row: 1/D, U's row, and D⁻¹U⁻ᴴh₀.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.band import (
    add_outer,
    eliminate,
    fits_a_thread,
    load_taps,
    moved_up,
    parts_of,
    pass_on,
    zero_corner,
    zero_vector,
)
from torchdfe.ops.cuda.lanes import filters as lanes
from torchdfe.ops.cuda.lanes import schur
from torchdfe.ops.cuda.launch import kernel, launch, per_block
from torchdfe.ops.cuda.threads import (
    add,
    add_inner,
    add_product,
    add_scaled,
    conj,
    dot,
    indices,
    item,
    load,
    load_double,
    load_numbers,
    own_block,
    scaled,
    store,
    store_number,
    store_numbers,
    within,
)
from torchdfe.ops.definitions.filters import in_samples, outputs


@triton.jit
def _factor(h, variances, shape, kept, own, STRIDE: tl.constexpr):
    """Return ξ for the variances (σ², vc, va). `kept` may be None."""
    N: tl.constexpr = len(h)
    length, before, size, _ = shape
    noise, vc, va = [x.to(tl.float64) for x in variances]
    corner, zero, solved, xi = zero_corner(h), zero_vector(h)[0], h, tl.zeros_like(noise)
    outer = add_outer(corner, [conj(x) for x in h], [conj(x) for x in h])
    starts = STRIDE - length, before * 0, before, size
    for phase in tl.static_range(3):  # above the window, before the symbol, and from it on
        for top in range(starts[phase], starts[phase + 1], STRIDE):
            weight = vc if phase < 2 else tl.where(top == before, 0.0, va)
            corner = [
                [add_scaled(corner[a][d], outer[a][d], weight) for d in indices(N - a)]
                for a in indices(N)
            ]
            for r in tl.static_range(STRIDE):
                if phase == 0:
                    corner = moved_up(corner)
                else:
                    inverse, share = 1 / (corner[0][0][0] + noise), zero
                    corner, unit = eliminate(corner, inverse)
                    if phase == 2:
                        share = scaled(solved[0], inverse)
                        xi, solved = xi + dot(share, solved[0]), pass_on(solved, unit)
                    if kept is not None:
                        row = [[inverse] + zero[1:]] + unit + [share]
                        store_numbers(kept, within(own, top + r, size, N + 1), row)
    return xi


@triton.jit
def precision_of(
    taps, own, variances, shape,
    N: tl.constexpr, PARTS: tl.constexpr, STRIDE: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Return ξ = 1/ve, in a kernel that `design` has started."""
    if LANES:
        xi = schur.factor(
            taps, tl.minimum(own[0], own[1] - 1), variances, shape, None, N, PARTS == 2, STRIDE
        )
    else:
        xi = _factor(load_taps(taps, own, N, PARTS), variances, shape, None, own, STRIDE)
    return xi


def design(kernel: Any, taps: Tensor, window: Any, *arguments: Any, **constants: Any) -> None:
    """Run `kernel(count, taps, *arguments, *shape)`, whose other tensors have one axis."""
    values = taps, *arguments, *in_samples(taps, *window)
    constants |= {"PARTS": parts_of(taps), "STRIDE": window[2]}
    if fits_a_thread(taps):
        per_block(kernel, len(taps), *values, N=taps.shape[1], LANES=False, **constants)
    else:
        tiles, ring = schur.tiles_for(taps, window[2])
        launch(kernel, len(taps), tiles, *values, N=ring["RING"], LANES=True, **constants)


@triton.jit
def _substitute(later, value, unit):
    """Solve a row of U, and put its entry before the `later` ones."""
    rest = later[: len(unit)]
    return [add_inner(value, [conj(x) for x in unit], rest, -1)] + rest


@kernel
def _forward(
    count, taps, noise_var, causal_var, anticausal_var, kept, forward, cancel, variance,
    length, before, size, stride,
    N: tl.constexpr, PARTS: tl.constexpr, STRIDE: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own = own_block(count, ROWS)
    h, v = (
        load_taps(taps, own, N, PARTS),
        [load(x, own) for x in (noise_var, causal_var, anticausal_var)],
    )
    ve = 1 / _factor(h, v, (length, before, size, stride), kept, own, STRIDE)
    store(variance, own, ve)
    f, span = zero_vector(h), (size + N) // STRIDE - 1
    for back in range(span):
        top = size - STRIDE * (back + 1)
        for r in tl.static_range(STRIDE - 1, -1, -1):
            row = load_numbers(kept, item(within(own, top + r, size, N + 1), 1), N, PARTS)
            f = _substitute(f, scaled(row[N - 1], ve), row[: N - 1])
            store_number(forward, within(own, top + r, size), f[0])
        store_number(cancel, item(own, span - 1 - back), add_inner(zero_vector(h)[0], h, f))


@kernel
def _backward(
    count, taps, noise_var, causal_var, anticausal_var, kept, forward_bar, cancel_bar, variance_bar,
    taps_bar, noise_bar, causal_bar, anticausal_bar, length, before, size, stride,
    N: tl.constexpr, PARTS: tl.constexpr, STRIDE: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own = own_block(count, ROWS)
    h, v = (
        load_taps(taps, own, N, PARTS),
        [load(x, own) for x in (noise_var, causal_var, anticausal_var)],
    )
    ve = 1 / _factor(h, v, (length, before, size, stride), kept, own, STRIDE)
    zero, span = zero_vector(h), (size + N) // STRIDE - 1

    # Back through g = Hᴴf and f = u·ve. D⁻¹U⁻ᴴ times the whole gradient of f replaces 1/D.
    pending, ve_bar = zero, load(variance_bar, own).to(tl.float64)
    for m in range(span):
        pull = load_double(cancel_bar, item(own, m), PARTS)
        pending = [add_product(pending[i], conj(h[i]), pull) for i in indices(N)]
        for r in tl.static_range(STRIDE):
            j = STRIDE * (m + 1) - N + r
            row = load_numbers(kept, within(own, j, size, N + 1), N + 1, PARTS)
            first = add(pending[0], load_double(forward_bar, within(own, j, size), PARTS))
            store_number(kept, within(own, j, size, N + 1), scaled(first, row[0][0]))
            pending, ve_bar = pass_on([first] + pending[1:], row[1:N]), ve_bar + dot(first, row[N])

    # Back through ξ = h₀ᴴu and u = Σ⁻¹h₀. With z = Σ⁻¹ times u's gradient, Σ's is -z·uᴴ.
    xi_bar, u, z, h_bar = -ve_bar * ve * ve, zero, zero, zero
    diagonal, vc_bar, va_bar = zero[0][0], zero[0][0], zero[0][0]
    for back in range(span):
        top = size - STRIDE * (back + 1)
        for r in tl.static_range(STRIDE - 1, -1, -1):
            row = load_numbers(kept, within(own, top + r, size, N + 1), N + 1, PARTS)
            u = _substitute(u, row[N], row[1:N])
            z = _substitute(z, add_scaled(scaled(row[0], ve), row[N], xi_bar), row[1:N])
            diagonal -= dot(z[0], u[0])
        p, q = add_inner(zero[0], h, z), add_inner(zero[0], h, u)
        vc_bar -= tl.where(top < before, dot(p, q), 0.0)
        va_bar -= tl.where(top > before, dot(p, q), 0.0)
        weight = -tl.where(top < before, v[1], tl.where(top > before, v[2], 0.0)).to(tl.float64)
        on_u = scaled(load_double(cancel_bar, item(own, span - 1 - back), PARTS), ve)
        is_own = [(top == before).to(tl.float64)] + zero[0][1:]
        on_u, on_z = (
            add_scaled(add_scaled(on_u, p, weight), is_own, xi_bar),
            add_scaled(is_own, q, weight),
        )
        h_bar = [add_inner(h_bar[i], [on_u, on_z], [u[i], z[i]]) for i in indices(N)]
    store_numbers(taps_bar, own, h_bar)
    store(noise_bar, own, diagonal)
    store(causal_bar, own, vc_bar)
    store(anticausal_bar, own, va_bar)


def _run(kernel: Any, arguments: tuple[Any, ...], *tensors: Tensor) -> None:
    taps = arguments[0]
    shape, wide = in_samples(taps, *arguments[4:]), torch.promote_types(taps.dtype, torch.float64)
    kept = layout.empty(taps, len(taps), shape[2], shape[0] + 1, dtype=wide)
    constants = {"N": shape[0], "PARTS": parts_of(taps), "STRIDE": shape[3]}
    per_block(kernel, len(taps), *arguments[:4], kept, *tensors, *shape, **constants)


def forward(*arguments: Any) -> Any:
    if not fits_a_thread(arguments[0]):
        return lanes.forward(*arguments)
    outs = [layout.empty(x) for x in outputs(*arguments)]
    _run(_forward, arguments, *outs)
    return outs


def backward(gradients: list[Tensor], results: Any, *arguments: Any) -> list[Tensor]:
    if not fits_a_thread(arguments[0]):
        return lanes.backward(gradients, results, *arguments)
    outs = [layout.empty(tensor) for tensor in arguments[:4]]
    _run(_backward, arguments, *gradients, *outs)
    return outs
