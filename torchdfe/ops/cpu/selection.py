"""Finds the N best of N·M scores in every lane at once, by networks of min and max.

A score carries its index in its lowest bits. Scores that differ only there count as a tie, which
the lower index wins.
"""

import functools
from typing import Any

import numpy as np

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.indexed import tag, tag_of
from torchdfe.ops.cpu.lanes import maximum, minimum


@functools.lru_cache(maxsize=64)
def networks(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs to order that sort any `size` values, and values that rise and then fall."""
    powers = [1 << bit for bit in reversed(range((size - 1).bit_length()))]
    sort = []  # Batcher's merge exchange
    for p in powers:
        for gap, side in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            sort += [(i, i + gap) for i in range(size - gap) if i & p == side]
    # A bitonic merge, as if values of -inf in front made up a power of two.
    missing = sum(powers) + 1 - size
    merge = [(i, i + p) for p in powers for i in range(size - p) if not (i + missing) & p]
    return np.array(sort, np.int64).reshape(-1, 2), np.array(merge, np.int64).reshape(-1, 2)


@inline
def _order(keys: Any, at: int, pairs: Any) -> None:
    for pair in range(len(pairs)):
        low, high = at + pairs[pair, 0], at + pairs[pair, 1]
        a, b = keys[low], keys[high]
        keys[low], keys[high] = minimum(a, b), maximum(b, a)


@inline
def select(keys: Any, scores: Any, top: Any, rows: int, size: int, pairs: Any) -> None:
    """Put the indices of the `size` best of scores[:rows·size] in keys[:size], in rising order.

    `top` is the best score, and `pairs` comes from `networks(size)`.
    """
    mask = 1
    while mask < rows * size - 1:
        mask = 2 * mask + 1
    for row in range(rows):
        at = size if row else 0
        for n in range(size):
            # From 1 up, because a tagged 0 would be subnormal.
            keys[at + n] = tag((top - scores[row * size + n]) + 1.0, row * size + n, mask)
        _order(keys, at, pairs[0])
        if row:
            for n in range(size):
                keys[n] = minimum(keys[n], keys[2 * size - 1 - n])
            if row < rows - 1:
                _order(keys, 0, pairs[1])
    for n in range(size):
        keys[n] = tag_of(keys[n], mask)
    _order(keys, 0, pairs[0])
