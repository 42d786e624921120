"""Reads parity-check matrices: MacKay's alist, a quasi-cyclic base matrix, or zeros and ones."""

import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.errors import InputError, check_count, printable
from torchdfe.io.arrays import SUFFIXES, read_array, split_variable
from torchdfe.io.text import decode, naming, plain
from torchdfe.limits import MAX_LDPC_BITS, MAX_LDPC_FILE_BYTES, MAX_LDPC_ONES

_COMMENT = re.compile(r"#|%|//")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_GAPS = str.maketrans(",;", "  ")
_DEPENDENT = 0.2  # the share of its checks that a matrix has at most in excess of its rank

log = logging.getLogger("torchdfe")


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
        values = []
        for word in words:
            # Standards print a dash where a base matrix has no circulant.
            value = -1.0 if word == "-" else float(word) if _NUMBER.fullmatch(word) else 0.5
            if not (value.is_integer() and abs(value) < 1e9):
                raise self.fault(
                    f"expected {what}, but '{printable(word[:20])}' is no whole number"
                )
            values.append(int(value))
        return values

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


def read_matrix(source: Path) -> Matrix:
    """Read a file, or `file.mat:name`. A matrix with a check in each column is turned round."""
    matrix, path = _as_stored(source), split_variable(source)[0]
    if _is_transposed(matrix):
        log.info("%s has more rows than columns, so its columns are taken as the checks", path)
        rows, columns, (height, width), _ = matrix
        order = np.lexsort((rows, columns))
        matrix = Matrix(columns[order], rows[order], (width, height), np.arange(height))
    with naming(path):
        if _is_generator(matrix):
            raise InputError(
                "it is dense, and looks like a generator matrix; give the code's parity-check "
                "matrix. If this is it, pass it to LDPCCode as an array"
            )
    return matrix


def is_turned_round(source: Path) -> bool:
    return _is_transposed(_as_stored(source))


def _as_stored(source: Path) -> Matrix:
    path, variable = split_variable(source)
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    is_array = path.suffix.lower() in SUFFIXES
    values = read_array(path, variable, ("h", "pcm"), 1 << 28, sparse=True) if is_array else None
    with naming(path):
        if variable and values is None:
            raise InputError(f"it holds one matrix; leave out :{variable}")
        return _from_text(path) if values is None else matrix_of(values)


def matrix_of(values: Any) -> Matrix:
    """Return the ones of a dense or a sparse array."""
    from scipy.sparse import coo_array, issparse

    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError("a parity-check matrix is zeros and ones [checks, bits]")
    for what, count in zip(("rows", "columns"), values.shape, strict=True):
        check_count(f"the number of the matrix's {what}", count, 1, MAX_LDPC_BITS)
    count = values.count_nonzero() if issparse(values) else np.count_nonzero(values)
    check_count("the number of the matrix's ones", count, 0, MAX_LDPC_ONES)
    ones = coo_array(values, dtype=float, copy=True)
    ones.sum_duplicates()
    ones.eliminate_zeros()
    if (ones.data != 1).any():
        raise InputError(f"matrix must hold only 0 and 1, got {ones.data[ones.data != 1][0]:g}")
    return Matrix(ones.row.astype(int), ones.col.astype(int), ones.shape, np.arange(ones.shape[1]))


def _is_transposed(matrix: Matrix) -> bool:
    """More checks than bits may also be redundant ones, but then many bits are left free."""
    height, width = matrix.shape
    if height <= width or width > 4096:  # only short codes are given redundant checks
        return height > width
    vectors, basis = [0] * width, dict[int, int]()
    for row, column in zip(matrix.rows.tolist(), matrix.columns.tolist(), strict=True):
        vectors[column] |= 1 << row
    for vector in vectors:
        while vector.bit_length() in basis:
            vector ^= basis[vector.bit_length()]
        if vector:
            basis[vector.bit_length()] = vector
    return width - len(basis) <= _DEPENDENT * width


def _is_generator(matrix: Matrix) -> bool:
    """A dense part beside an identity may also be the checks of a short classical code.

    Those are fewer than half the bits, and have their identity last.
    """
    rows, columns, (height, width), _ = matrix
    weights = np.bincount(columns, minlength=width)
    dense = weights[weights > 1].mean() if weights.max() > 1 and height < width else 0
    is_systematic = len(np.unique(rows[weights[columns] == 1])) == height
    is_like = is_systematic and (2 * height > width or (weights[:height] == 1).all())
    return bool(dense > max(8 if is_like else 32, 0.1 * height))


def _from_text(path: Path) -> Matrix:
    """The suffix gives the format; or else the first line does."""
    with path.open("rb") as file:
        data = file.read(MAX_LDPC_FILE_BYTES + 1)
    if len(data) > MAX_LDPC_FILE_BYTES:
        raise InputError(f"it is past the limit of {MAX_LDPC_FILE_BYTES >> 20} MiB")
    text, suffix = plain(decode(data)).translate(_GAPS), path.suffix.lower()
    lines, first = _Lines(text), _Lines(text).take("the matrix")
    if suffix not in (".alist", ".qc") and set(first) <= {0, 1}:
        rows = []
        while row := lines.optional("a row of the matrix"):
            if len(row) != len(first):
                raise lines.fault(f"it has {len(row):,} numbers, and the first {len(first):,}")
            rows.append(np.array(lines.within("a number", row, 0, 1), np.uint8))
        return matrix_of(np.array(rows))
    is_alist = suffix == ".alist" or (suffix != ".qc" and len(first) == 2)
    return _alist(lines) if is_alist else _quasi_cyclic(lines)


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
    shifted = columns * lifting + (steps + shifts) % lifting
    return (rows * lifting + steps).ravel(), shifted.ravel()
