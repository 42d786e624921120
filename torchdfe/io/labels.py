"""Columns that say where a row belongs: a tap's index, or a point's label."""

import re

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import is_unit, words
from torchdfe.io.number_rows import Row


def counts(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all() and column[0] == round(column[0].real))


def is_axis(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(column) > 3 and steps[0].real > 0 and np.allclose(steps, steps[0], 1e-3, 0)


def check_index(index: np.ndarray, rows: list[Row], name: str = "") -> None:
    """Values are taken in the order of their lines, so an index must rise in even steps."""
    steps = np.diff(index.real)
    if not len(steps):
        return
    is_time = any(word in ("t", "time") or is_unit(word) for word in words(name))
    step = 1.0 if (index == index.round()).all() and not is_time else steps[0]
    wrong = np.flatnonzero(~np.isclose(steps, step, rtol=1e-2, atol=0) | (steps <= 0))
    if len(wrong):
        at = wrong[0] + 1
        raise InputError(
            f"line {rows[at].line}: the index goes from {index[at - 1].real:g} to "
            f"{index[at].real:g}; list every value in order, zeros too"
        )


def label_order(columns: np.ndarray) -> np.ndarray | None:
    """Return the rows' order by their labels [M, n]; None unless each label is there once.

    A label is a number from 0 or 1, a string of bits, or a bit in each column.
    """
    if (columns != columns.real.round()).any() or (np.abs(columns) > 1e15).any():
        return None
    if columns.shape[1] > 1 and not np.isin(columns, (0, 1)).all():
        return None
    texts = ["".join(str(int(x)) for x in row) for row in columns.real]
    readings = [[int(text) - start for text in texts] for start in (0, 1)]
    if all(re.fullmatch("[01]+", text) for text in texts):
        readings.append([int(text, 2) for text in texts])
    return next((np.argsort(x) for x in readings if sorted(x) == list(range(len(x)))), None)
