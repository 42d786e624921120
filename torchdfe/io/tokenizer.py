"""Splits text into cells. Every table of numbers, bits or samples goes through here."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from torchdfe.errors import InputError
from torchdfe.io.column_names import roles
from torchdfe.io.literals import plain_rows
from torchdfe.io.spelling import is_number, quote
from torchdfe.io.text import plain

Row = TypeVar("Row")

MARKS = "\t;, "
_HEAD = 5000  # lines that may show a header, or what a comma means
_JUDGED, _JUDGED_LENGTH = 200, 2000  # lines, and characters of each, that show the delimiter
# The first group holds what only looks like a comment: a quoted cell, a spreadsheet's error, or a
# part of a name such as `tap #` or `gain (%)`.
_COMMENT = re.compile(
    r'((?<![^\s,;])"[^"#][^"]*"|#(?:N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|##+$)'
    r'|(?<=[^\W\d_]) ?#(?="?[,;\t])|[(\[]%[)\]])|(?:^"#|#|(?<![0-9])%|//|^```).*',
    re.MULTILINE,
)


class Record(NamedTuple):
    line: int
    cells: list[str]  #: without the empty ones at its end; one empty cell is pandas' NaN


class Tokens(NamedTuple):
    mark: str  #: between cells. A comma that is left in a cell is a decimal one.
    records: list[Record]
    lines: list[str]  #: without their comments
    comments: dict[int, str]  #: those that have a line to themselves, by its number


def tokenize(text: str, is_value: Callable[[str], object] = is_number) -> Tokens:
    """Split at the delimiter that leaves the most digits in cells that are values."""
    lines = bare_lines(text)
    found = (re.match(r"\s*(?:#|%|//)\s*(.+)", x) for x in plain(text).split("\n", _HEAD)[:_HEAD])
    comments = {number: match[1] for number, match in enumerate(found, 1) if match}
    filled = [x[:_JUDGED_LENGTH] for x in lines if x.strip(' \t,;"')]
    digits = {mark: sum(_digits(x, mark, is_value) for x in late(filled)) for mark in MARKS}
    best = [mark for mark in MARKS if digits[mark] == max(digits.values())]
    if "," in best and len(best) > 1 and _has_decimal_commas(lines, comments, is_value):
        best.remove(",")
    elif "," in best and any(re.search("[0-9],[0-9]", re.sub('".*"', "", x)) for x in late(filled)):
        best = [","]
    mark = next((x for x in best if x != " " and any(x in line for line in filled)), best[0])
    return Tokens(mark, split(lines, mark), lines, comments)


def late(rows: list[Row]) -> list[Row]:
    """Return some rows of the second half, which lie below any titles."""
    return rows[-max(len(rows) // 2, 1) :][:_JUDGED]


def bare_lines(text: str) -> list[str]:
    """Return the lines without comments, and without code around their numbers."""
    text = plain(text)
    return plain_rows(_COMMENT.sub(r"\1", text) if re.search("[#%/`]", text) else text)


def split(lines: list[str], mark: str, first: int = 1) -> list[Record]:
    """Return the records that hold anything. `first` is the number of the first line."""
    records, number = [], first
    for done, fields in _fields((_tidied(line, mark) + "\n" for line in lines), mark):
        if fields and fields[-1].endswith("\n") and done == len(lines):
            raise InputError(f"line {number}: a quote is not closed")
        if (cells := _trimmed(fields)) or lines[done - 1] == '""':
            records.append(Record(number, cells or [""]))
        number = first + done
    return records


def cells_of(line: str, mark: str) -> list[str]:
    return _trimmed([x for _, fields in _fields([_tidied(line, mark)], mark) for x in fields])


def _trimmed(fields: list[str]) -> list[str]:
    cells = [field.strip() for field in fields]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fields(rows: Iterable[str], mark: str) -> Iterable[tuple[int, list[str]]]:
    usual = csv.field_size_limit(1 << 30)  # a line of bits is one cell
    try:
        reader = csv.reader(rows, delimiter=mark, skipinitialspace=True)
        yield from ((reader.line_num, fields) for fields in reader)
    finally:
        csv.field_size_limit(usual)


def _tidied(line: str, mark: str) -> str:
    if mark == " ":  # a unit in brackets belongs to the name before it
        line = re.sub(r"(?<=[^\W\d]) (?=[(\[][^\W\d]+[)\]])", "", " ".join(line.split()))
    return line.rstrip(" \t,;")


def _digits(line: str, mark: str, is_value: Callable[[str], object]) -> int:
    cells = cells_of(line, mark)
    if mark == " ":  # spaces also stand within notes, whose numbers do not count
        if any(not is_value(x) and ("\t" in line.strip() or re.search("[,;]", x)) for x in cells):
            return 0
        runs = itertools.groupby(cells, lambda cell: bool(is_value(cell)))
        cells = next((list(run) for are_values, run in runs if are_values), [])
    return sum(len(re.findall("[0-9]", cell)) for cell in cells if is_value(cell))


def _has_decimal_commas(
    lines: list[str], comments: dict[int, str], is_value: Callable[[str], object]
) -> bool:
    """Tell whether lines such as `1,5` are one number each, or two."""
    filled = [(at, x) for at, line in enumerate(lines[:_HEAD], 1) if (x := line.strip(" \t,"))]
    numeric = [(at, x) for at, x in filled if re.match(r"[+-]?\.?[0-9][^a-df-z]*$", x, re.I)]
    doubtful, rows = [x for x in numeric if "," in x[1]], "\n".join(x for _, x in numeric)
    if "." in rows or not doubtful or not all(is_value(x.strip(";")) for _, x in doubtful):
        return False
    number, line = doubtful[0]
    above = [x for at, x in [*comments.items(), *filled] if at < numeric[0][0]]
    names = cells_of(above[-1], ",") if above else []
    if len(names) > 1 and "label" in roles(names):
        return False
    # A zero before other digits, a negative zero and another delimiter all mark fractions.
    if re.search(r",0[0-9]|-0,|[;\t]", rows) or (len(names) == 1 and len(names[0]) <= 5):
        return True
    if "\n" not in rows or len(names) == 2:
        return False
    raise InputError(
        f"line {number}: {quote(line)} may be one number with a decimal comma, or two numbers; "
        "use decimal points, or add a header such as re,im"
    )
