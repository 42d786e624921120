"""One step of the trellis, as the BCJR's two kernels take it. The metrics are `weights`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.lanes import maximum, minimum, splat, where
from torchdfe.ops.cpu.metrics import split_members
from torchdfe.ops.cpu.tables import entry, table_of
from torchdfe.ops.cpu.weights import (
    certain,
    exponent,
    from_log,
    relative,
    sum_of_products,
    times,
)
from torchdfe.ops.definitions.metrics import IMPOSSIBLE, LLR_LIMIT


class Trellis(NamedTuple):
    """Branches that carry the same bits form a group, whose paths are summed once for all bits."""

    labels: np.ndarray  #: each branch's observed bits as a number
    branches: np.ndarray  #: the states that each branch leaves and enters, group after group
    members: np.ndarray  #: (group, label) for the groups where bit 0 is 0, is 1; bit 1 is 0; ...


@functools.lru_cache(maxsize=64)
def _describe(data: bytes, n: int, single: bool) -> tuple[Any, Any]:
    bits, places = np.frombuffer(data, np.int64).reshape(-1, n + 1), 1 << np.arange(n)[::-1]
    groups, group_of = np.unique(bits, axis=0, return_inverse=True)
    states, order = len(bits) // 2, group_of.ravel().argsort(kind="stable")
    trellis = Trellis(
        bits[:, :-1] @ places,
        np.stack([order % states, order // 2], axis=1),
        split_members(groups, groups[:, :-1] @ places),
    )
    # As in `compiler.extent`, short loops in single precision are worth a kernel of their own.
    narrow = single and n <= 2
    small = narrow and states <= 8
    counts = (n, narrow), (states, small), (len(groups), small)
    sizes = tuple((0,) * count if fixed else np.empty(count) for count, fixed in counts)
    return sizes, tuple(table_of(values, small) for values in trellis)


def describe(llr: Tensor, branch_bits: Tensor) -> tuple[Any, Any]:
    """Return the extents of the bits a step, the states and the groups; and the `Trellis`."""
    return _describe(branch_bits.numpy().tobytes(), llr.shape[2], llr.element_size() == 4)


@functools.cache
def _nothing(size: int, dimensions: int, kind: str = "f") -> np.ndarray:
    return np.empty((0,) * dimensions, f"{kind}{size}")


def no_weights(llr: Tensor, max_log: bool = False) -> np.ndarray:
    """An empty array, whose type is that of the weights."""
    size = llr.element_size()
    return _nothing(size, 1) if max_log else _nothing(2 * size, 1, "c")


def optional(llr: Tensor, pairs: Sequence[Tensor], ends: np.ndarray | None) -> tuple[Any, Any]:
    """Put empty arrays where the two pairs of outputs or the ends are left out."""
    absent = _nothing(llr.element_size(), 2), _nothing(llr.element_size(), 3)
    return (*pairs, *(2 * absent)[len(pairs) :]), absent[1] if ends is None else ends


@inline
def start(weights: Any, states: int, ends: Any, side: int, given: bool, max_log: bool) -> None:
    """Set the weights of the states at one end: from their logs in `ends`, or to state zero."""
    for s in range(states):
        value = ends[side * states + s] if given else splat(ends[0], IMPOSSIBLE if s else 0.0)
        weights[s] = from_log(weights[0], value, max_log)


@inline
def weigh_bits(odds: Any, observed: Any, first: int, stop: int, max_log: bool) -> None:
    """Fill `odds` with the weight of each bit's less likely value, that of the other being 1."""
    for i in range(first, stop):
        value = maximum(minimum(observed[i], 0.0 - observed[i]), -LLR_LIMIT)
        odds[i] = from_log(odds[0], value, max_log)


@inline
def weigh_labels(table: Any, observed: Any, odds: Any, at: int, n: int, without: int) -> None:
    """Fill table[:2^n] with each label's weight under the LLRs from `at`, less one bit's."""
    one = certain(table[0])
    table[0] = one
    for j in range(n):
        size, q = 1 << j, n - 1 - j
        negative, unlikely = observed[at + q] < 0.0, one if q == without else odds[at + q]
        if_zero, if_one = where(negative, unlikely, one), where(negative, one, unlikely)
        for i in range(size):
            table[size + i] = times(table[i], if_one)
            table[i] = times(table[i], if_zero)


@inline
def branches_of(s: int, states: int, ahead: bool) -> Any:
    """The two branches into state s (`ahead`) or out of it, and the states at their far ends."""
    if ahead:
        return 2 * s, 2 * s + 1, (2 * s) & (states - 1), (2 * s + 1) & (states - 1)
    return s, s + states, s >> 1, (s + states) >> 1


@inline
def arrivals(
    weights: Any, at: int, table: Any, labels: Any, s: int, states: int, ahead: bool, max_log: bool
) -> Any:
    """Return what state s gets from the weights at `at`: 2^top·(a + b)."""
    upper, lower, upper_end, lower_end = branches_of(s, states, ahead)
    a = times(weights[at + upper_end], table[entry(labels, upper)])
    b = times(weights[at + lower_end], table[entry(labels, lower)])
    top = maximum(exponent(a), exponent(b))
    return top, relative(a, top, max_log), relative(b, top, max_log)


@inline
def sum_groups(
    sums: Any, alpha: Any, beta: Any, at: Any, branches: Any, sizes: Any, max_log: bool
) -> None:
    """Fill `sums` with α·β, summed over each group of branches."""
    groups = len(sizes[2])
    size = 2 * len(sizes[1]) // groups
    for g in range(groups):
        sums[g] = sum_of_products(alpha, beta, at, branches, g * size, size, max_log)


@inline
def sum_bit(sums: Any, table: Any, members: Any, groups: int, bit: int, max_log: bool) -> Any:
    """Return the weights of the paths on which a bit is 0, and on which it is 1."""
    first, half = bit * groups, groups // 2
    return (
        sum_of_products(sums, table, (0, 0), members, first, half, max_log),
        sum_of_products(sums, table, (0, 0), members, first + half, half, max_log),
    )
