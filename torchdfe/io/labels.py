"""Columns that say where a row belongs: a tap's index, or a point's label."""

import re

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import is_unit, words


def counts(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all() and column[0] == round(column[0].real))


def is_axis(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(column) > 3 and steps[0].real > 0 and np.allclose(steps, steps[0], 1e-3, 0)


def check_index(index: np.ndarray, lines: list[int], name: str = "") -> None:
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
            f"line {lines[at]}: the index goes from {index[at - 1].real:g} to "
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


def label_digits(cell: str) -> str:
    """Leave the digits of `0b01`, `b'01'`, `2'b01`, `[0 1]` or a spreadsheet's `="01"`."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", cell):
        return str(int(cell, 16))
    return re.sub(r"^(?:0|[0-9]*')?[bB](?=['\"01][^2-9]*$)|^=|[\s,_'\"\[\]()]", "", cell)


def are_labels(cells: list[str]) -> bool:
    texts = [label_digits(cell) for cell in cells]
    if not all(re.fullmatch(r"[0-9]{1,12}(\.0*)?", text) for text in texts):
        return False
    return label_order(np.array([[float(text)] for text in texts])) is not None
