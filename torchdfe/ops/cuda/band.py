"""Factors a Hermitian band matrix as UᴴDU in one thread, while it is summed from outer products.

Only the `corner` that is next to be eliminated exists, in double precision. Its row a is the list
of the entries (a, a), (a, a+1) and so on. Each multiply-add also moves its entry up a row.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.threads import add_product, indices, item, load_double, scaled

_MOST_DOUBLES = 64  # in a corner


def fits_a_thread(taps: Tensor) -> bool:
    """Up to 7 complex taps, or 10 real ones."""
    length = taps.shape[-1]
    return length * (length + 1) // 2 * parts_of(taps) <= _MOST_DOUBLES


def parts_of(values: Tensor) -> int:
    return 2 if values.is_complex() else 1


@triton.jit
def load_taps(taps, place, N: tl.constexpr, PARTS: tl.constexpr):
    return [load_double(taps, item(place, i), PARTS) for i in indices(N)]


@triton.jit
def zero_vector(taps):
    return [[tl.zeros_like(x) for x in number] for number in taps]


@triton.jit
def zero_corner(taps):
    return [zero_vector(taps[a:]) for a in indices(len(taps))]


@triton.jit
def add_outer(corner, first, second):
    """Add conj(first[a])·second[b] to entry (a, b)."""
    return [
        [add_product(corner[a][d], first[a], second[a + d]) for d in indices(len(first) - a)]
        for a in indices(len(first))
    ]


@triton.jit
def moved_up(corner):
    """Drop the first row and column."""
    zero = zero_vector(corner[0][:1])
    return [row + zero for row in corner[1:]] + [zero]


@triton.jit
def eliminate(corner, inverse):
    """Return the next corner and the row of U after its 1, for the pivot's `inverse`."""
    row, rest = corner[0][1:], corner[1:]
    unit = [scaled(x, inverse) for x in row]
    return moved_up(corner[:1] + add_outer(rest, [scaled(x, -1) for x in row], unit)), unit


@triton.jit
def pass_on(vector, unit):
    """Eliminate the first entry of a right-hand side."""
    rest = [add_product(vector[1 + a], unit[a], vector[0], -1) for a in indices(len(unit))]
    return rest + zero_vector(vector[:1])
