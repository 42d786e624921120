"""Reads parity-check matrices: MacKay's `.alist`, and the `.qc` of a quasi-cyclic code."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError, printable
from torchdfe.io.text import decode, naming, plain
from torchdfe.limits import MAX_LDPC_BITS, MAX_LDPC_FILE_BYTES, MAX_LDPC_ONES

_COMMENT = re.compile(r"#|%|//")
_WHOLE = re.compile(r"[+-]?[0-9]{1,9}(\.0*)?")
_GAPS = str.maketrans(",;", "  ")


class Matrix(NamedTuple):
    """The places of a binary matrix's ones."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]
    sent: np.ndarray  #: the columns whose bits are sent, in their order


class _Lines:
    """The lines that hold anything, as whole numbers. Errors name the line that was read last."""

    def __init__(self, text: str) -> None:
        self.number, self._lines = 0, self._filled(text)

    def _filled(self, text: str) -> Iterator[list[str]]:
        for number, line in enumerate(io.StringIO(text), 1):
            if words := _COMMENT.split(line, 1)[0].split(None, MAX_LDPC_BITS):
                self.number = number
                yield words

    def fault(self, message: str) -> InputError:
        return InputError(f"line {max(self.number, 1)}: {message}")

    def optional(self, what: str) -> list[int] | None:
        if (words := next(self._lines, None)) is None:
            return None
        for word in words:
            if not _WHOLE.fullmatch(word):
                raise self.fault(
                    f"expected {what}, but '{printable(word[:20])}' is no whole number"
                )
        return [int(word.partition(".")[0]) for word in words]

    def take(self, what: str, count: int | None = None) -> list[int]:
        if (values := self.optional(what)) is None:
            raise self.fault(f"the file ends here, before {what}")
        if count not in (None, len(values)):
            raise self.fault(f"expected {what}: {count:,} numbers, not {len(values):,}")
        return values

    def within(self, what: str, values: list[int], low: int, high: int) -> list[int]:
        if values and not low <= min(values) <= max(values) <= high:
            wrong = next(value for value in values if not low <= value <= high)
            raise self.fault(f"{what} must be from {low} to {high:,}, not {wrong:,}")
        return values

    def end(self) -> None:
        if next(self._lines, None):
            raise self.fault("the matrix is complete, but the file goes on")


def read_matrix(path: Path) -> Matrix:
    reader = {".alist": _alist, ".qc": _quasi_cyclic}.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path}: the file of a parity-check matrix must end in .alist or .qc")
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    with path.open("rb") as file:
        data = file.read(MAX_LDPC_FILE_BYTES + 1)
    with naming(path):
        if len(data) > MAX_LDPC_FILE_BYTES:
            raise InputError(f"it is past the limit of {MAX_LDPC_FILE_BYTES >> 20} MiB")
        return reader(_Lines(plain(decode(data)).translate(_GAPS)))


def _alist(lines: _Lines) -> Matrix:
    sizes = lines.take("the numbers of columns and rows", 2)
    width, height = lines.within("the numbers of columns and rows", sizes, 1, MAX_LDPC_BITS)
    lines.take("the largest weights of a column and a row", 2)
    weights = []
    for kind, count, most in [("column", width, height), ("row", height, width)]:
        found = lines.take(f"the weight of each {kind}", count)
        weights.append(lines.within(f"a {kind}'s weight", found, 0, most))
        lines.within("the number of ones", [sum(found)], 1, MAX_LDPC_ONES)
    by_row: list[list[int]] = [[] for _ in range(height)]
    for column, rows in _lists(lines, "column", weights[0], height):
        for row in rows:
            by_row[row - 1].append(column)
    for row, columns in _lists(lines, "row", weights[1], width):
        if odd := set(columns) ^ set(by_row[row - 1]):
            raise lines.fault(f"the lists of row {row} and column {min(odd)} disagree")
    while (rest := lines.optional("the end of the file")) is not None:
        if any(rest):
            raise lines.fault("the matrix is complete, but the file goes on")
    ones = np.array([column - 1 for columns in by_row for column in columns])
    return Matrix(np.repeat(np.arange(height), weights[1]), ones, (height, width), np.arange(width))


def _lists(
    lines: _Lines, kind: str, weights: list[int], most: int
) -> Iterator[tuple[int, list[int]]]:
    """Yield the places of the ones in each column or row, all counted from 1. Zeros are padding."""
    may_be_empty = False
    for index, weight in enumerate(weights, 1):
        what = f"the places of the ones in {kind} {index}"
        places: list[int] = []
        may_be_empty |= not weight  # its line is blank, or all padding
        while weight and not places:
            found = lines.take(what)
            places = [place for place in found if place]
            if not may_be_empty:
                break
        if len(places) != weight or len(set(places)) != weight:
            hint = "; places count from 1" * (0 in found)
            raise lines.fault(
                f"{kind} {index} has the weight {weight}, but lists {len(places)} places, of which "
                f"{len(set(places))} differ{hint}"
            )
        yield index, lines.within(what, places, 1, most)


def _quasi_cyclic(lines: _Lines) -> Matrix:
    what = "the base matrix's columns, its rows and the lifting size"
    width, height, lifting = lines.within(what, lines.take(what, 3), 1, MAX_LDPC_BITS)
    sizes = [width * lifting, height * lifting]
    lines.within("the numbers of columns and rows after lifting", sizes, 1, MAX_LDPC_BITS)
    entries: list[tuple[int, int, int]] = []
    for row in range(height):
        shifts = lines.take(f"row {row + 1} of the base matrix", width)
        lines.within("a shift", shifts, -1, MAX_LDPC_BITS)
        entries += [(row, column, shift) for column, shift in enumerate(shifts) if shift >= 0]
        lines.within("the number of ones", [len(entries) * lifting], 0, MAX_LDPC_ONES)
    what = "a 1 for each column that is sent and a 0 for each other"
    marks = lines.optional(what) or [1] * width
    if len(marks) != width or not {1} <= set(marks) <= {0, 1}:
        raise lines.fault(f"after the base matrix's {height} rows there can only be {what}")
    lines.end()
    sent = np.flatnonzero(np.repeat(marks, lifting))
    return Matrix(*lift(np.array(entries, int).reshape(-1, 3), lifting), (sizes[1], sizes[0]), sent)


def lift(entries: np.ndarray, lifting: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the ones, given each circulant's row, column and shift.

    A circulant is the identity, shifted to the right.
    """
    (rows, columns, shifts), steps = entries.T[..., None], np.arange(lifting)
    return (rows * lifting + steps).ravel(), (
        columns * lifting + (steps + shifts) % lifting
    ).ravel()
