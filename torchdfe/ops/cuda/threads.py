"""Scalar code in Triton: which block a thread has, and its small arrays.

A value is a 1-D tensor with one entry a thread, and a small array is a list of values. So it lives
in registers, and no thread talks to another. A number is the list of its PARTS: 1 or 2.

A `place` is a thread's offset into an array whose blocks are last, the step from one item to the
next, and whether there is anything there. Loads give 0 where there is not, and stores do nothing.
"""

from collections.abc import Callable, Iterable
from typing import Any

import triton
import triton.language as tl

from torchdfe.ops.cuda import ptx
from torchdfe.ops.cuda.numbers import INTERPRETED


def unrolled(function: Callable[..., Iterable[Any]]) -> Any:
    """Let kernels call plain Python that rearranges arrays while they compile."""

    def call(*values: Any, _semantic: Any = None) -> Any:
        found = list(function(*(x.value if isinstance(x, tl.constexpr) else x for x in values)))
        if INTERPRETED:
            return found
        return tl.tuple([tl.constexpr(x) if isinstance(x, int) else x for x in found])

    return call if INTERPRETED else tl.core.builtin(call)


@unrolled
def indices(*bounds: int) -> range:
    """`range`, for comprehensions."""
    return range(*bounds)


@unrolled
def each(constants: Any) -> Any:
    """A constant tuple, for comprehensions and slices."""
    return [x.value if isinstance(x, tl.constexpr) else x for x in constants]


@unrolled
def having(values: Any, keys: Any, key: int) -> list[Any]:
    """The values whose constant key is `key`."""
    return [value for value, own in zip(values, keys, strict=True) if own == key]


@unrolled
def joined(arrays: Any) -> list[Any]:
    return [value for array in arrays for value in array]


@triton.jit
def own_block(count, ROWS: tl.constexpr):
    block = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    return block, count.to(tl.int64), block < count


@triton.jit
def own_run(count, shift, ROWS: tl.constexpr):
    """Return a thread's place, and its run. 2^`shift` neighbours take blocks, the others runs."""
    thread, across = tl.arange(0, ROWS), ((count - 1) >> shift) + 1
    block = ((tl.program_id(0) % across) << shift) + (thread & ((1 << shift) - 1))
    run = (tl.program_id(0) // across).to(tl.int64) * (ROWS >> shift) + (thread >> shift)
    return (block.to(tl.int64), count.to(tl.int64), block < count), run


@triton.jit
def item(place, index, inside=True):
    """Move on by `index` items."""
    return place[0] + place[1] * index, place[1], place[2] & inside


@triton.jit
def within(place, index, end, WIDTH: tl.constexpr = 1):
    """Move on to the entry `index` of WIDTH items, if that is from 0 to below `end`."""
    return place[0] + place[1] * WIDTH * index, place[1], place[2] & (index >= 0) & (index < end)


@triton.jit
def load(pointer, place):
    return ptx.load(pointer, place[0], place[2])


@triton.jit
def store(pointer, place, value):
    ptx.store(pointer, place[0], value, place[2])


@triton.jit
def load_run(pointer, place, COUNT: tl.constexpr):
    return [ptx.load(pointer + place[0], place[1] * i, place[2]) for i in indices(COUNT)]


@triton.jit
def store_run(pointer, place, values):
    for i in tl.static_range(len(values)):
        ptx.store(pointer + place[0], place[1] * i, values[i], place[2])


@triton.jit
def load_number(pointer, place, PARTS: tl.constexpr = 2):
    if PARTS == 2 and pointer.dtype.element_ty == tl.float32 and not INTERPRETED:
        both = load(pointer.to(tl.pointer_type(tl.int64)), place)  # one access for both parts
        found = [x.to(tl.int32).to(tl.float32, bitcast=True) for x in (both, both >> 32)]
    else:
        found = [ptx.load(pointer + place[0] * PARTS, i, place[2]) for i in indices(PARTS)]
    return found


@triton.jit
def store_number(pointer, place, number):
    if len(number) == 2 and pointer.dtype.element_ty == tl.float32 and not INTERPRETED:
        parts = [x.to(tl.float32).to(tl.uint32, bitcast=True).to(tl.uint64) for x in number]
        store(pointer.to(tl.pointer_type(tl.uint64)), place, parts[0] | (parts[1] << 32))
    else:
        for i in tl.static_range(len(number)):
            ptx.store(pointer + place[0] * len(number), i, number[i], place[2])


@triton.jit
def load_double(pointer, place, PARTS: tl.constexpr):
    return [x.to(tl.float64) for x in load_number(pointer, place, PARTS)]


@triton.jit
def load_numbers(pointer, place, COUNT: tl.constexpr, PARTS: tl.constexpr = 2):
    found, here = [], place
    for _ in tl.static_range(COUNT):
        found, here = (
            found + [load_number(pointer, here, PARTS)],
            (here[0] + here[1], here[1], here[2]),
        )
    return found


@triton.jit
def store_numbers(pointer, place, numbers):
    for i in tl.static_range(len(numbers)):
        store_number(pointer, (place[0] + place[1] * i, place[1], place[2]), numbers[i])


@triton.jit
def zeros(like, COUNT: tl.constexpr):
    return [tl.zeros_like(like) for _ in indices(COUNT)]


@triton.jit
def add(first, second):
    return [first[i] + second[i] for i in indices(len(first))]


@triton.jit
def subtract(first, second):
    return [first[i] - second[i] for i in indices(len(first))]


@triton.jit
def scaled(values, factor):
    return [x * factor for x in values]


@triton.jit
def add_scaled(total, values, factor):
    return [tl.fma(values[i], factor, total[i]) for i in indices(len(total))]


@triton.jit
def choose(condition, first, second):
    return [tl.where(condition, first[i], second[i]) for i in indices(len(first))]


@triton.jit
def total(values):
    found = values[0]
    for i in tl.static_range(1, len(values)):
        found += values[i]
    return found


@triton.jit
def dot(first, second):
    """Σ first·second. For two numbers that is Re(conj(first)·second)."""
    found = first[0] * second[0]
    for i in tl.static_range(1, len(first)):
        found = tl.fma(first[i], second[i], found)
    return found


@triton.jit
def conj(number):
    # A product with -1 costs nothing. Triton takes -x for 0 - x, which does.
    return number[:1] + [x * -1 for x in number[1:]]


@triton.jit
def add_product(number, a, b, SIGN: tl.constexpr = 1):
    """Return number + SIGN·conj(a)·b."""
    real = a[0] * SIGN
    found = [tl.fma(real, b[i], number[i]) for i in indices(len(a))]
    if len(a) == 2:
        found = [tl.fma(a[1] * SIGN, b[1], found[0]), tl.fma(a[1] * -SIGN, b[0], found[1])]
    return found


@triton.jit
def add_inner(number, first, second, SIGN: tl.constexpr = 1):
    """Return number + SIGN·Σ conj(first)·second."""
    for i in tl.static_range(len(first)):
        number = add_product(number, first[i], second[i], SIGN)
    return number
