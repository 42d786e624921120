"""Kernels for `definitions.filters`.

Σ is summed from H's columns, one a symbol period. The column t begins in the window's row STRIDE·t,
so the first ones begin above it. SHAPE holds the taps' number, N_p and the window, all in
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
    each,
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


@triton.constexpr_function
def _is_short(shape: tuple[int, ...]) -> bool:
    """Whether the loops over the window are unrolled: up to the paper's for six complex taps."""
    return shape[0] * shape[2] <= 120 * shape[3]


@triton.jit
def _factor(h, variances, kept, own, SHAPE: tl.constexpr):
    """Return ξ for the variances (σ², vc, va). The factor is `kept`, or if short returned."""
    N: tl.constexpr = len(h)
    UNROLLED: tl.constexpr = kept is None and _is_short(SHAPE)
    STRIDE: tl.constexpr = SHAPE[3]
    STARTS: tl.constexpr = (STRIDE - N, 0, SHAPE[1], SHAPE[2])
    noise, vc, va = [x.to(tl.float64) for x in variances]
    corner, zero, solved, xi, rows = zero_corner(h), zero_vector(h)[0], h, tl.zeros_like(noise), []
    outer = add_outer(corner, [conj(x) for x in h], [conj(x) for x in h])
    for phase in tl.static_range(3):  # above the window, before the symbol, and from it on
        for top in (tl.static_range if UNROLLED else range)(
            each(STARTS)[phase], each(STARTS)[phase + 1], STRIDE
        ):
            weight = vc if phase < 2 else tl.where(top == SHAPE[1], 0.0, va)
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
                    row = [[inverse] + zero[1:]] + unit + [share]
                    if UNROLLED:
                        rows = rows + [row]
                    elif kept is not None:
                        store_numbers(kept, within(own, top + r, SHAPE[2], N + 1), row)
    return xi, rows


@triton.jit
def precision_of(
    taps, own, variances, SHAPE: tl.constexpr, PARTS: tl.constexpr, RING: tl.constexpr
):
    """Return ξ = 1/ve, in a kernel that `design` has started: on lanes, if there is a RING."""
    if RING:
        rows = tl.minimum(own[0], own[1] - 1)
        xi = schur.factor(taps, rows, variances, each(SHAPE), None, RING, PARTS == 2, SHAPE[3])
    else:
        xi = _factor(load_taps(taps, own, SHAPE[0], PARTS), variances, None, own, SHAPE)[0]
    return xi


def design(kernel: Any, taps: Tensor, window: Any, *arguments: Any, **constants: Any) -> None:
    """Run `kernel(count, taps, *arguments)`, whose other tensors have one axis."""
    constants |= {"SHAPE": in_samples(taps, *window), "PARTS": parts_of(taps)}
    if fits_a_thread(taps):
        per_block(kernel, len(taps), taps, *arguments, RING=0, **constants)
    else:
        tiles, ring = schur.tiles_for(taps, window[2])
        launch(kernel, len(taps), tiles, taps, *arguments, RING=ring["RING"], **constants)


@triton.jit
def _substitute(later, value, unit):
    """Solve a row of U, and put its entry before the `later` ones."""
    rest = later[: len(unit)]
    return [add_inner(value, [conj(x) for x in unit], rest, -1)] + rest


@kernel
def _forward(
    count, taps, noise_var, causal_var, anticausal_var, kept, forward, cancel, variance,
    SHAPE: tl.constexpr, PARTS: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    N: tl.constexpr = SHAPE[0]
    STRIDE: tl.constexpr = SHAPE[3]
    own = own_block(count, ROWS)
    h, v = (
        load_taps(taps, own, N, PARTS),
        [load(x, own) for x in (noise_var, causal_var, anticausal_var)],
    )
    xi, rows = _factor(h, v, kept, own, SHAPE)
    ve, f = 1 / xi, zero_vector(h)
    store(variance, own, ve)
    for top in (tl.static_range if kept is None else range)(-STRIDE + SHAPE[2], -N, -STRIDE):
        for r in tl.static_range(STRIDE - 1, -1, -1):
            if kept is None and top + r < 0:
                f = zero_vector(h[:1]) + f[: N - 1]
            else:
                place = within(own, top + r, SHAPE[2], N + 1)
                row = (
                    rows[top + r][1:]
                    if kept is None
                    else load_numbers(kept, item(place, 1), N, PARTS)
                )
                f = _substitute(f, scaled(row[N - 1], ve), row[: N - 1])
                store_number(forward, within(own, top + r, SHAPE[2]), f[0])
        store_number(cancel, item(own, (top + N) // STRIDE - 1), add_inner(zero_vector(h)[0], h, f))


@kernel
def _backward(
    count, taps, noise_var, causal_var, anticausal_var, kept, forward_bar, cancel_bar, variance_bar,
    taps_bar, noise_bar, causal_bar, anticausal_bar,
    SHAPE: tl.constexpr, PARTS: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    N: tl.constexpr = SHAPE[0]
    STRIDE: tl.constexpr = SHAPE[3]
    own, before, size = own_block(count, ROWS), SHAPE[1], SHAPE[2]
    h, v = (
        load_taps(taps, own, N, PARTS),
        [load(x, own) for x in (noise_var, causal_var, anticausal_var)],
    )
    ve = 1 / _factor(h, v, kept, own, SHAPE)[0]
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
        is_own = [tl.where(top == before, 1.0, 0.0).to(tl.float64)] + zero[0][1:]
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
    kept = None
    if kernel is _backward or not _is_short(shape):
        kept = layout.empty(taps, len(taps), shape[2], shape[0] + 1, dtype=wide)
    per_block(kernel, len(taps), *arguments[:4], kept, *tensors, SHAPE=shape, PARTS=parts_of(taps))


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
