"""Solves with the static filters' covariance Σ in O(W·L), by the generalized Schur algorithm.

Were all symbols' variances vc, Σ would be Toeplitz. So Σ, less its copy one symbol further down
the diagonal, has low rank: the Toeplitz matrix's first R columns, less vc·h₀h₀ᴴ, plus va·h₁h₁ᴴ for
the next symbol. Each column of Σ = LDLᴴ is then the one R samples before it, after a few updates
of rank one. In the forms used here those are as stable as a Cholesky factorization.

The state is a list of generators, each a weight and then `length` entries from the current row on:
the last R columns of L; their R negative twins; h₀; and h₁.
A `shape` holds the taps' number, N_p and the window, all in samples, and the stride R.
"""

import math
from typing import Any

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.lanes import conj, maximum, real, splat, squared
from torchdfe.ops.cpu.tiles import clear

_CACHED_ENTRIES = 4096  # of L, in lanes: up to 1 MiB


def scratch_sizes(length: int, window: int, stride: int) -> tuple[int, int, int]:
    """Return the size of the state, the columns of L that `solve` keeps, and its scratch's size.

    All of L would not fit the cache for long channels. So `solve` notes the state now and then,
    and makes the columns again on its way back.
    """
    state = 2 * (stride + 1) * (length + 1)
    kept = min(max(_CACHED_ENTRIES // length, 2 * math.isqrt(window)), window)
    return state, kept, kept * length + (window - 1) // kept * state


@inline
def _start(state: Any, h: Any, v: Any, shape: Any) -> None:
    length, _, _, stride = shape
    width = length + 1
    for i in range(stride):
        at = i * width + 1
        for d in range(length):
            total = splat(h[0], 0.0)
            for tap in range(i, length - d, stride):
                total += h[tap + d] * conj(h[tap])
            state[at + d] = v[1] * total
        for k in range(i):
            earlier = k * width + 1 + i - k
            factor = real(state[k * width]) * conj(state[earlier])
            for d in range(length - i + k):
                state[at + d] -= factor * state[earlier + d]
        pivot = maximum(real(state[at]) + v[0], v[0])
        inverse, twin = 1.0 / pivot, at + stride * width
        for d in range(length):
            state[at + d] *= inverse
        state[at - 1], state[twin - 1] = pivot, 0.0 - pivot
        for d in range(length):
            state[twin + d] = 0.0
        for d in range(stride - i, length):
            state[twin + d + i - stride] = state[at + d]
    for side in range(2):
        at = (2 * stride + side) * width
        state[at] = v[2] if side else 0.0 - v[1]
        for d in range(length):
            state[at + 1 + d] = h[d]


@inline
def _absorb(state: Any, column: int, other: int, reach: int, least: Any, adds: bool) -> None:
    """Rotate a generator's first entry into a column of L, and move the generator on by a row."""
    old, weight, first = real(state[column]), real(state[other]), state[other + 1]
    pivot = maximum(old + weight * squared(first), least)
    inverse = 1.0 / pivot
    kept, gain = old * inverse, conj(first) * (weight * inverse)
    state[column], state[other] = pivot, weight * kept
    for d in range(2, reach + 1):
        entry, given = state[column + d], state[other + d]
        rest = given - first * entry
        state[other + d - 1] = rest
        # The two forms are equal, but each cancels where the other does not.
        state[column + d] = kept * entry + gain * given if adds else entry + gain * rest
    state[other + reach] = 0.0


@inline
def _advance(state: Any, j: int, noise_var: Any, shape: Any) -> int:
    """Make column j of L. Return its place: D is there, and L[j+d, j] lies 1 + d further."""
    length, before, size, stride = shape
    width, reach = length + 1, min(length, size - j)
    column = j % stride * width
    if j >= before + stride:
        _absorb(state, column, (2 * stride + 1) * width, reach, noise_var, True)
    for other in range(stride if j >= stride else 2 * stride, 2 * stride + (j >= before)):
        _absorb(state, column, other * width, reach, noise_var, False)
    return column


@inline
def _eliminate(vector: Any, j: int, state: Any, column: int, reach: int) -> Any:
    """Take column j's step of D⁻¹L⁻¹·vector. Return its term of vectorᴴΣ⁻¹·vector."""
    own, inverse = vector[j], 1.0 / real(state[column])
    for d in range(1, reach):
        vector[j + d] -= own * state[column + 1 + d]
    vector[j] = own * inverse
    return squared(own) * inverse


@inline
def place_taps(vector: Any, h: Any, shape: Any) -> None:
    """Make `vector` h₀, the symbol's own column of H."""
    clear(vector, shape[2])
    for tap in range(shape[0]):
        vector[shape[1] + tap] = h[tap]


@subroutine
def gain_of(vector: Any, state: Any, h: Any, v: Any, shape: Any) -> Any:
    """Return ξ = h₀ᴴΣ⁻¹h₀ for v = (σ², vc, va). `vector` and `state` are scratch."""
    length, before, size, _ = shape
    place_taps(vector, h, shape)
    _start(state, h, v, shape)
    xi = splat(v[0], 0.0)
    for j in range(size):
        column = _advance(state, j, v[0], shape)
        if j >= before:
            xi += _eliminate(vector, j, state, column, min(length, size - j))
    return xi


@subroutine
def solve(vector: Any, work: Any, h: Any, v: Any, shape: Any) -> None:
    """Multiply `vector` in place by Σ⁻¹."""
    (state, scratch, (count, kept, _)), (length, _, size, _) = work, shape
    last, notes = (size - 1) // kept, kept * length
    _start(state, h, v, shape)
    # Forwards through the parts, and then backwards. The last one needs no second run.
    for turn in range(2 * last + 1):
        part = min(turn, 2 * last - turn)
        first, stop = part * kept, min((part + 1) * kept, size)
        for i in range(count if turn < last else 0):
            scratch[notes + part * count + i] = state[i]
        for i in range(count if turn > last else 0):
            state[i] = scratch[notes + part * count + i]
        for j in range(first, stop):
            column, reach = _advance(state, j, v[0], shape), min(length, size - j)
            if turn <= last:
                _eliminate(vector, j, state, column, reach)
            for d in range(1, reach if turn >= last else 0):
                scratch[(j - first) * length + d] = state[column + 1 + d]
        for j in range(stop - 1 if turn >= last else -1, first - 1, -1):
            entry = vector[j]
            for d in range(min(length, size - j) - 1, 0, -1):
                entry -= conj(scratch[(j - first) * length + d]) * vector[j + d]
            vector[j] = entry
