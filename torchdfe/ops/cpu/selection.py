"""Finds the N best of N·M scores in every lane at once, by networks of min and max.

A key is a score with its index in the lowest bits. Scores that differ only there count as a tie,
which the lower index wins. Keys are ordered as integers, which is quicker. Runs of 8 are sorted in
registers, and a network over the runs does the rest.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchdfe.ops.cpu.compiler import inline, subroutine
from torchdfe.ops.cpu.indexed import tag, tag_of
from torchdfe.ops.cpu.lanes import WIDTH, splat

RUN = 8


@functools.lru_cache(maxsize=64)
def network(size: int) -> np.ndarray:
    """Return the pairs to put in order that sort `size` values: Batcher's merge exchange."""
    powers, pairs = [1 << bit for bit in reversed(range((size - 1).bit_length()))], []
    for p in powers:
        for gap, side in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            pairs += [(i, i + gap) for i in range(size - gap) if i & p == side]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _in_registers(pairs: Any, written: int) -> Callable[..., None]:
    """Make a function of a tile and the starts of two runs, which `pairs` number 0 to 15."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.IntType(signature.args[0].lanes.bits), WIDTH)
        data = builder.bitcast(builder.extract_value(values[0], 1), kind.as_pointer())
        starts = [builder.gep(data, [start]) for start in values[1:]]
        places = [builder.gep(start, [values[1].type(i)]) for start in starts for i in range(RUN)]
        keys = [builder.load(place, align=64) for place in places]
        for low, high in pairs:
            a, b = keys[low], keys[high]
            rising = builder.icmp_signed("<", a, b)
            keys[low], keys[high] = builder.select(rising, a, b), builder.select(rising, b, a)
        for key, place in zip(keys[:written], places, strict=False):
            builder.store(key, place, align=64)
        return context.get_dummy_value()

    return intrinsic(lambda _, keys, a, b: (types.none(keys, types.intp, types.intp), generate))


# A bitonic merge of two sorted runs.
_MERGE = [(i, 2 * RUN - 1 - i) for i in range(RUN)]
_MERGE += [(i, i + gap) for gap in (4, 2, 1) for i in range(2 * RUN) if not i & gap]
_sort_run = _in_registers(network(RUN), RUN)
_merge_runs = _in_registers(_MERGE, 2 * RUN)
_keep_lower_run = _in_registers(_MERGE, RUN)


@inline
def _sort_sorted_runs(keys: Any, at: int, pairs: Any) -> None:
    for pair in range(len(pairs)):
        _merge_runs(keys, at + RUN * pairs[pair, 0], at + RUN * pairs[pair, 1])


@subroutine
def select(keys: Any, scores: Any, largest: bool, count: int, size: int, pairs: Any) -> None:
    """Put the indices of the `size` least or largest of scores[:count] in `keys`, in rising order.

    No score is negative. `keys` holds twice `size` rounded up to whole runs, and `pairs` is the
    network for half of those runs.
    """
    width, mask = -(-size // RUN) * RUN, 1
    while mask < count - 1:
        mask = 2 * mask + 1
    flip = ~mask if largest else 0
    for first in range(0, count, width):
        at = width if first else 0
        for run in range(0, width, RUN):
            for i in range(RUN):
                index = first + run + i
                key = tag(scores[min(index, count - 1)], index + flip, mask)
                keys[at + run + i] = key if index < count else splat(key, math.inf)
            _sort_run(keys, at + run, at + run)
        _sort_sorted_runs(keys, at, pairs)
        if first:
            for run in range(0, width, RUN):
                _keep_lower_run(keys, run, 2 * width - RUN - run)
            _sort_sorted_runs(keys, 0, pairs)
    for n in range(width):
        keys[n] = tag_of(keys[n], mask) if n < size else splat(keys[0], math.inf)
    for run in range(0, width, RUN):
        _sort_run(keys, run, run)
    _sort_sorted_runs(keys, 0, pairs)
