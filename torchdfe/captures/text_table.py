"""Reads the long tables that oscilloscopes save as text, a piece at a time.

The first lines show the layout. What stands above the numbers is searched only for their names.
"""

import cmath
import collections
import csv
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import is_unit
from torchdfe.io.number_rows import read_rows
from torchdfe.io.spelling import COMMENT, MISSING, SIZE, SPACED, parse_number, quote
from torchdfe.io.text import decode, plain

_PIECE = 1 << 22  # bytes
_HEAD = 2000  # lines
_RUN = 8  # rows of numbers that show that the table has begun
_WIDE = 64  # values on a line that make it a vector


class Table(NamedTuple):
    columns: list[np.ndarray]
    places: list[int]  #: of the columns in the file, from 0
    names: list[str]  #: empty where the file has none
    units: list[str]
    line: int | None = None  #: the first one of numbers


class _Layout(NamedTuple):
    mark: str  #: between cells
    places: tuple[int, ...]  #: of the cells that hold numbers

    def cells(self, line: str) -> list[str]:
        line = SPACED.sub(r"\1", plain(line))
        if self.mark == " ":
            line = " ".join(line.split())
        try:
            cells = next(csv.reader([line], delimiter=self.mark, skipinitialspace=True), [])
        except csv.Error:
            return []
        return [cell.strip() for cell in cells]

    def row(self, line: str) -> list[complex] | None:
        """Return the line's numbers, with NaN for an empty cell; None if it has other words."""
        cells = self.cells(line) + [""] * (self.places[-1] + 1)
        values = [_number(cells[at]) if cells[at] else math.nan for at in self.places]
        is_row = None not in values and any(cells[at] for at in self.places)
        return values if is_row else None  # type: ignore[return-value]

    def fits(self, line: str) -> bool:
        return bool(np.isfinite(self.row(line) or math.nan).all())

    def numbered(self, line: str) -> tuple[int, ...]:
        return tuple(at for at, cell in enumerate(self.cells(line)) if _number(cell) is not None)


def read_table(path: Path) -> Table:
    try:
        return _read(_pieces(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(pieces: Iterator[list[str]]) -> Table:
    first = next(pieces, [])
    head = [(at, line) for at, line in enumerate(first[:_HEAD]) if not _is_remark(line)]
    lines = [line for _, line in head]
    if any(len(_words(line)) > _WIDE for line in lines[-2:]):
        return _vectors(list(itertools.chain(first, *pieces)))
    layout = _find_layout(lines)
    fits = [layout.fits(line) for line in lines]
    run = min(_RUN, sum(fits))
    begins = next(at for at in range(len(fits)) if all(fits[at : at + run]) or sum(fits[:at]) > 3)
    begins = begins if sum(fits[:begins]) <= 3 else fits.index(True)
    # A column may end early, as that of the sent symbols does beside their samples.
    short = set.intersection(*(set(layout.numbered(x)) for x in lines[begins : begins + _WIDE - 1]))
    layout, start = (
        layout._replace(places=tuple(sorted(short | set(layout.places)))),
        head[begins][0],
    )
    parts, number, ends = [], start + 1, dict[int, str]()
    for piece in itertools.chain([first[start:]], pieces):
        rows = None if ends else _quickly(piece, layout)
        parts.append(_carefully(piece, layout, number, ends) if rows is None else rows)
        number += len(piece)
    columns = [np.concatenate([x[:, at] for x in parts]) for at in range(len(layout.places))]
    columns = [x[np.isfinite(x)] for x in columns] if ends else columns
    columns = [x if x.imag.any() else x.real for x in columns]
    return Table(columns, list(layout.places), *_header(first[:start], layout), start + 1)


def _pieces(path: Path) -> Iterator[list[str]]:
    with path.open("rb") as file:
        while data := file.read(_PIECE):
            # UTF-16 cannot be cut at the byte of a line's end.
            data += file.read() if b"\0" in data[:64] else file.readline()
            yield decode(data).removesuffix("\n").split("\n")


def _is_remark(line: str) -> bool:
    return not line.strip(' \t,;"\x1a\u00a0') or bool(COMMENT.match(line.lstrip(' \t"')))


def _number(cell: str) -> complex | None:
    if re.fullmatch(rf"\({SIZE}\)", cell, re.IGNORECASE):  # a spreadsheet's negative number
        return None
    bare = COMMENT.split(cell, maxsplit=1)[0].strip(" ()[]'").removeprefix("=").strip('"')
    value = parse_number(bare.replace(",", ".")) if re.search("[0-9]", bare) else None
    return value if value is not None and cmath.isfinite(value) else None


def _find_layout(lines: list[str]) -> _Layout:
    """Take the first mark that splits the usual line into several numbers; or else one column."""
    late, found = lines[len(lines) // 2 :][:200], []
    for mark in "\t;, ":
        kinds = map(_Layout(mark, ()).numbered, late)
        if usual := next((x for x, _ in collections.Counter(kinds).most_common(1)), ()):
            found.append(_Layout(mark, usual))
    if not found:
        raise InputError("it holds no table of numbers")
    layout = max(found, key=lambda x: len(x.places) > 1)
    if layout != found[0] and layout.mark == ",":  # 0,25 may be one number, or two
        if any(found[0].mark in line.strip() for line in late):
            return found[0]
        rows = [line for line in late if layout.fits(line)]
        title = lines[: next(at for at, line in enumerate(lines) if layout.fits(line))][-1:]
        if len(read_rows("\n".join(title + rows)).rows[0].values) == 1:
            return found[0]
    return layout


def _quickly(lines: list[str], layout: _Layout) -> np.ndarray | None:
    """Return plain real numbers by NumPy's reader; None for all that it cannot vouch for."""
    mark = None if layout.mark == " " else layout.mark
    if mark != "," and any("," in line for line in lines[:100]):
        lines = [line.replace(",", ".") for line in lines]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a piece without data
            rows = np.loadtxt(
                lines, comments=None, delimiter=mark, usecols=layout.places, ndmin=2, quotechar='"'
            )
    except ValueError:
        return None
    return rows if np.isfinite(rows).all() else None


def _carefully(lines: list[str], layout: _Layout, number: int, ends: dict[int, str]) -> np.ndarray:
    """Return the rows. `ends` keeps for each column the line after which it may hold no number."""
    rows = []
    for at, line in enumerate(lines, number):
        if _is_remark(line):
            continue
        row = layout.row(line) or [math.nan] * len(layout.places)
        for column, value in enumerate(row):
            if cmath.isnan(value):
                if column not in ends:
                    ends[column] = f"line {at}: {quote(line)} is not a row of finite numbers"
            elif column in ends:
                raise InputError(f"{ends[column]}. A capture can have no gaps; mend or cut it")
        rows.append(row)
    values = np.array(rows, complex).reshape(-1, len(layout.places))
    return values if values.imag.any() else values.real


def _header(lines: list[str], layout: _Layout) -> tuple[list[str], list[str]]:
    """Return the names and the units that stand above the columns."""
    above = []
    for line in [x for x in lines if x.strip(' \t,;"')][-2:]:
        line = line.lstrip("#%/ ")
        cells = layout.cells(re.sub(r" +(?=[(\[])", "", line) if layout.mark == " " else line)
        cells += [""] * (layout.places[-1] + 1 - len(cells))
        above.append([cells[at] for at in layout.places])
    nothing = [""] * len(layout.places)
    if not above or not any(
        re.search(r"[^\W\d]", x) and not MISSING.fullmatch(x) for x in above[-1]
    ):
        return nothing, nothing
    if len(above) == 2 and any(is_unit(x) or x.lower() == "second" for x in above[1]):
        return above[0], above[1]
    return above[-1], nothing


def _words(line: str) -> list[str]:
    line = SPACED.sub(r"\1", plain(line))
    if re.fullmatch(r"\s*[01]+\s*", line):
        return list(line.strip())
    has_decimal_commas = "." not in line and re.search(r"[;\t]", line.strip(" \t;"))
    return re.findall(r"[^\s;\"\[\]]+" if has_decimal_commas else r"[^\s,;\"\[\]]+", line)


def _vectors(lines: list[str]) -> Table:
    """Read a file that has a whole vector on a line."""
    columns: list[np.ndarray] = []
    for at, line in enumerate(lines, 1):
        words = [] if _is_remark(line) else _words(line)
        if len(words) <= _WIDE:
            if columns and any(_number(word) is not None for word in words):
                raise InputError(f"line {at} is shorter than those above; save one value to a line")
            continue
        words = words[_number(words[0]) is None :]  # the line's name
        try:
            values = np.array(words, float)
        except ValueError:
            values = np.array([_number(word) for word in words], complex)
        if not np.isfinite(values).all():
            word = words[np.isfinite(values).argmin()]
            raise InputError(f"line {at}: {quote(word)} is not a finite number")
        columns.append(values if values.imag.any() else values.real)
    if len({len(column) for column in columns}) != 1 or len(columns) > 3:
        raise InputError("its long lines are not one vector; save one value to a line")
    nothing = [""] * len(columns)
    return Table(columns, list(range(len(columns))), nothing, nothing)
