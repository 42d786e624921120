"""Groups parity checks into layers, in the form that `ops.ldpc` and `ops.ldpc_encode` take."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain

import numpy as np
import torch
from torch import nn

from torchdfe.constant import Constant
from torchdfe.io.ldpc_files import Matrix

Checks = list[list[int]]  #: the bits of each check


class Layers(nn.Module):
    """Checks in the order of their `levels`. A layer has those of one level and one degree."""

    def __init__(self, checks: Checks, levels: Iterable[int]) -> None:
        super().__init__()
        groups = defaultdict(list)
        for check, level in zip(checks, levels, strict=True):
            groups[level, len(check)].append(check)
        keys = sorted(groups)
        self.shapes = [size for key in keys for size in (len(groups[key]), key[1])]
        edges = list(chain.from_iterable(check for key in keys for check in groups[key]))
        self.edges = Constant(torch.tensor(edges, dtype=torch.int64), persistent=False)


def checks_of(matrix: Matrix) -> Checks:
    """Return the rows that are not empty."""
    order = np.lexsort((matrix.columns, matrix.rows))
    starts = np.flatnonzero(np.diff(matrix.rows[order])) + 1
    return [check.tolist() for check in np.split(matrix.columns[order], starts)]


def never_heard(matrix: Matrix, sent: np.ndarray) -> np.ndarray:
    """Return which bits belief propagation learns nothing of, even without noise."""
    unknown, (rows, columns) = ~np.isin(np.arange(matrix.shape[1]), sent), matrix[:2]
    while True:
        rows, columns = rows[unknown[columns]], columns[unknown[columns]]
        found = columns[np.bincount(rows)[rows] == 1]
        if not len(found):
            return unknown
        unknown[found] = False


def disjoint_layers(checks: Checks, size: int) -> Layers:
    """Put each check on the first level where it shares no bit with another."""
    levels, taken = [], [0] * size  # each bit's levels, as a mask
    for check in checks:
        busy = 0
        for bit in check:
            busy |= taken[bit]
        free = ~busy & (busy + 1)
        for bit in check:
            taken[bit] |= free
        levels.append(free.bit_length())
    return Layers(checks, levels)


def ordered_layers(checks: Checks, size: int) -> Layers:
    """Put each check, which sets its first bit, after those that set its others."""
    level = [0] * size
    for first, *others in checks:
        level[first] = 1 + max((level[bit] for bit in others), default=0)
    return Layers(checks, (level[check[0]] for check in checks))
