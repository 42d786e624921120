"""Reads the long tables that oscilloscopes save as text, a piece at a time."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.headers import find_header, first_row, value_places
from torchdfe.io.spelling import MISSING, cell_value, is_number, quote
from torchdfe.io.text import decode, naming
from torchdfe.io.tokenizer import Record, bare_lines, split, tokenize

_PIECE = 1 << 22  # bytes
_HEAD = 2000  # lines that show the layout
_STRAYS = 3  # rows of numbers that may stand within a header
_WIDE = 64  # values on a line that make it a vector
_SETTING = re.compile(r"(?i)(?:(sampl(?:e|ing) ?rate)|sample ?interval|x? ?increment):?")


class Columns(NamedTuple):
    columns: dict[int, np.ndarray]  #: those of numbers, by their place; NaN is a gap
    names: list[str]  #: of all; empty where the file has none
    line: int | None = None  #: the first one of numbers
    sample_rate: float | None = None  #: if the header gives it

    @classmethod
    def unnamed(cls, columns: list[np.ndarray]) -> "Columns":
        return cls(dict(enumerate(columns)), [""] * len(columns))


def read_columns(path: Path) -> Columns:
    with naming(path):
        pieces = _pieces(path)
        first = next(pieces, [])
        tokens = tokenize("\n".join(first[:_HEAD]))
        if any(len(_entries(x)) > _WIDE for x in tokens.records[-2:]):
            rest = [*first[_HEAD:], *itertools.chain(*pieces)]
            return _vectors(tokens.records + _records(rest, tokens.mark, _HEAD + 1))
        records, places = tokens.records, value_places(tokens.records)
        start = _start(records, first_row(tokens, places), places)
        # A column may end early, as that of the sent symbols does beside their samples.
        early = records[start : start + _WIDE]
        places = sorted({*places, *value_places(early[::-1])})
        names = find_header(tokens, records[:start], records[start + len(early) // 2 :], True).cells
        parts, number, ends = [], records[start].line, dict[int, str]()
        for piece in itertools.chain([first[number - 1 :]], pieces):
            if ends or (rows := _quickly(piece, tokens.mark, places)) is None:
                rows = _carefully(_records(piece, tokens.mark, number), places, ends)
            parts.append(rows)
            number += len(piece)
    columns = [np.concatenate([x[:, at] for x in parts]) for at in range(len(places))]
    columns = [_real(x[: len(x) - np.isfinite(x)[::-1].argmax()]) for x in columns]
    names += [""] * (places[-1] + 1 - len(names))
    rate = _stated_rate(records[: start + len(early)])
    return Columns(dict(zip(places, columns, strict=True)), names, records[start].line, rate)


def _stated_rate(records: list[Record]) -> float | None:
    """Return the rate that a header gives, beside its name or below it, in Hz or by seconds."""
    for (_, cells), (_, below) in itertools.pairwise(records):
        for at, name in enumerate(cells):
            if setting := _SETTING.fullmatch(name):
                value, unit, *_ = [*(cells[at + 1 :] or below[at : at + 1]), "", ""]
                number = (cell_value(value) or 0).real
                if number > 0 and unit.lower() in ("", "s", "hz", "sa/s"):
                    return number if setting[1] else 1 / number
    return None


def _pieces(path: Path) -> Iterator[list[str]]:
    with path.open("rb") as file:
        while data := file.read(_PIECE):
            # UTF-16 cannot be cut at the byte of a line's end.
            data += file.read() if b"\0" in data[:64] else file.readline()
            yield decode(data).removesuffix("\n").split("\n")


def _records(lines: list[str], mark: str, first: int) -> list[Record]:
    return split(bare_lines("\n".join(lines)), mark, first)


def _start(records: list[Record], first: int, places: list[int]) -> int:
    """Return the first whole row below the header, which may hold a few bare numbers."""
    whole = [
        at
        for at, (_, cells) in enumerate(records[first:], first)
        if places[-1] < len(cells) and all(is_number(cells[x]) for x in places)
    ]
    if not whole:
        raise InputError("it holds no table of numbers")
    after_words = (b for a, b in itertools.pairwise(whole[: _STRAYS + 1]) if b > a + 1)
    return max(after_words, default=whole[0])


def _quickly(lines: list[str], mark: str, places: list[int]) -> np.ndarray | None:
    """Return plain real numbers by NumPy's reader; None for all that it cannot vouch for."""
    if mark != "," and any("," in line for line in lines[:100]):
        lines = [line.replace(",", ".") for line in lines]
    try:
        with warnings.catch_warnings(action="ignore"):  # of a piece without data
            rows = np.loadtxt(
                lines, float, None, mark.strip(" ") or None, usecols=places, ndmin=2, quotechar='"'
            )
    except ValueError:
        return None
    return rows if np.isfinite(rows).all() else None


def _carefully(records: list[Record], places: list[int], ends: dict[int, str]) -> np.ndarray:
    """Return the rows. `ends` keeps the first word in each column, which only a footer may hold."""
    values = np.full((len(records), len(places)), math.nan, complex)
    for row, (line, cells) in enumerate(records):
        for column, at in enumerate(places):
            value = cell_value(cell := cells[at] if at < len(cells) else "")
            if not cell or MISSING.fullmatch(cell):
                continue
            if value is None:
                ends.setdefault(at, f"line {line}: {quote(cell)} is not a finite number")
            elif at in ends:
                raise InputError(f"{ends[at]}; mend it, or leave it empty")
            else:
                values[row, column] = value
    return _real(values)


def _entries(record: Record) -> list[str]:
    """Return a line's values, without its name. Bits may stand without a delimiter."""
    cells = record.cells
    if len(cells) == 1 and re.fullmatch("[01]+", cells[0]):
        return list(cells[0])
    return cells[not (is_number(cells[0]) or re.search(r"\.[0-9]", cells[0])) :]


def _vectors(records: list[Record]) -> Columns:
    """Read a file that has a whole vector on a line."""
    columns: list[np.ndarray] = []
    for record in records:
        if len(cells := _entries(record)) > _WIDE:
            try:
                values = np.array(cells, float)
            except ValueError:
                values = _real(np.array([cell_value(cell) for cell in cells], complex))
            for cell in itertools.compress(cells, ~np.isfinite(values)):
                if cell and not MISSING.fullmatch(cell):
                    raise InputError(f"line {record.line}: {quote(cell)} is not a finite number")
            columns.append(values)
        elif columns and any(map(is_number, cells)):
            raise InputError(
                f"line {record.line} is shorter than those above; save one value to a line"
            )
    if len({len(column) for column in columns}) != 1 or len(columns) > 3:
        raise InputError("its long lines are not one vector; save one value to a line")
    return Columns.unnamed(columns)


def _real(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real
