"""Splits text into a header and rows of numbers. It refuses what it would have to guess."""

import cmath
import itertools
import re
from typing import NamedTuple

from torchdfe.errors import InputError
from torchdfe.io.column_names import roles
from torchdfe.io.headers import Line, delimiter, explains, is_pandas_header, names, split_off_header
from torchdfe.io.spelling import IMAGINARY, SIZE, SPACED, parse_number, quote

_HALF_SPACED = re.compile(rf"(?<=[0-9.]) +(?=[+-]{IMAGINARY})", re.I)
_PAIR = re.compile(rf"\( *([+-]?{SIZE}) *, *([+-]?{SIZE}) *\)", re.I)


class Row(NamedTuple):
    line: int
    values: list[complex]
    is_complex: bool  #: whether any value was written with i or j


class Table(NamedTuple):
    header: list[str]  #: the columns' names; none if the line above the numbers is only a title
    rows: list[Row]


def read_rows(text: str, points: bool = False) -> Table:
    header, lines = split_off_header(text, points)
    fields = names(header.text)
    lines = _by_brackets(_pairs_as_complex(lines, explains(fields) and len(fields) == 2))
    decimal_comma = _has_decimal_commas(header.text, lines)
    rows = [_row(number, line, decimal_comma, len(lines) == 1) for number, line in lines]
    width, mark = len(rows[0].values), delimiter(header.text)
    for row in rows:
        if len(row.values) != width:
            raise InputError(
                f"line {row.line} has {len(row.values)} values, but line {rows[0].line} has {width}"
            )
    if len(fields) == width + 1 and not fields[0] and mark == "\t" and lines[0].text[0] == mark:
        fields = fields[1:]  # indented
    if len(fields) == width:
        is_alike = mark == delimiter(lines[0].text)
        is_clear = explains(fields) and (mark or is_alike or all(roles(fields, plane=True)))
        return Table(fields if is_clear or (is_alike and not header.may_be_remark) else [], rows)
    if is_pandas_header(fields) or (explains(fields) and all(name.isalpha() for name in fields)):
        if len(fields) == width - 1 > 1 and len(rows) > 1:
            return Table(["", *fields], rows)  # R gives its column of row numbers no name
        if mark or (len(fields) > width and all(roles(fields))):
            amount = "fewer" if len(fields) > width else "more"
            raise InputError(
                f"line {rows[0].line} has {amount} values than the header {','.join(fields)}"
            )
    if explains(fields) and not header.may_be_remark and _are_names(fields, mark, lines[0]):
        raise InputError(
            f"line {rows[0].line} has {width} values, but the header {quote(header.text, 80)} has "
            f"{len(fields)} columns; if that is a title, start it with #"
        )
    if re.fullmatch(r"(?i)\D*(\bin |[(\[])db[a-z]{0,2}\W*", header.text):
        raise InputError(f"{quote(header.text)} says that the values are in dB; give linear ones")
    return Table([], rows)


def _are_names(fields: list[str], mark: str | None, first: Line) -> bool:
    """Whether the fields head columns, so that rows of another width have lost or gained one."""
    if len(fields) < 2 or sum(map(bool, roles(fields))) < 2 - bool(mark):
        return False
    if mark:
        return mark == delimiter(first.text) or all(roles(fields))
    return sum(bool(re.search(r"[^\W\d_](_| ?[(\[])\w", name)) for name in fields) > 1


def _pairs_as_complex(lines: list[Line], are_named: bool) -> list[Line]:
    """Octave and C++ write a complex number as `(re,im)`."""
    pairs = [_PAIR.findall(line.text) for line in lines]
    rests = [_PAIR.sub(" ", line.text) for line in lines]
    if not all(pairs) or any(re.search("[0-9],[0-9]", rest) for rest in rests):
        return lines
    firsts = [parse_number(first) or 0 for found in pairs for first, _ in found]
    counts = len(firsts) > 2 and all(b - a == 1 for a, b in itertools.pairwise(firsts))
    if len(firsts) == len(lines) and not re.search("[0-9]", "".join(rests)):
        if counts or are_named or len(lines) == 1:
            return lines  # the brackets hold a row
    elif counts and any("," in rest for rest in rests):
        raise InputError(
            f"line {lines[0].number}: the pairs may be (re,im) or (index,value); put each on a "
            "line of its own, under the header re,im or k,h"
        )
    spell = r"\1+\2j"
    return [Line(at, _PAIR.sub(spell, text).replace("++", "+")) for at, text in lines]


def _by_brackets(lines: list[Line]) -> list[Line]:
    """One pair of brackets is one row, however its lines are wrapped."""
    joined, number = " ".join(line.text for line in lines), lines[0].number
    if re.match(r"[\s(]*\[\s*\[", joined) and joined.count("[") > 2:
        inner = re.findall(r"\[[^\[\]]*\]", joined)
        if not re.sub(r"\[[^\[\]]*\]", "", joined).strip(" \t,;[]()"):
            is_aligned = len(inner) == len(lines)
            return [Line(lines[at * is_aligned].number, row) for at, row in enumerate(inner)]
    if joined.count("[") == joined.count("]") == 1 and "[" in lines[0].text and len(lines) > 1:
        widths = {len(names(SPACED.sub(r"\1", line.text))) for line in lines}
        if widths != {2} or re.search("[ij]", joined, re.I):
            return [Line(number, joined)]
    return lines


def _has_decimal_commas(header: str, lines: list[Line]) -> bool:
    text = "\n".join(SPACED.sub(r"\1", line).strip(" \t;") for _, line in lines)
    if "." in text or not re.search(r"[0-9],[0-9]", text):
        return False
    if re.search(r"[;\t]|\"[^\",\n]*,[0-9][^\",\n]*\"", text):
        return True
    if re.search(r", |,[+-]|,[0-9]*,", text):
        return False
    fields = names(header)
    if "," in header and "label" in roles(fields):
        return False
    # A zero before other digits, a negative zero and two commas to a line all mark fractions.
    if re.search(r",0[0-9]|-0,|,[^\n]*,", text):
        return True
    if len(lines) == 1 or (len(fields) == 2 and "," in header):
        return False
    if len(fields) == 1 and len(fields[0]) <= 5:
        return True
    number, line = next(pair for pair in lines if "," in pair[1])
    raise InputError(
        f"line {number}: {quote(line)} may be one number with a decimal comma, or two numbers; "
        "use decimal points, or add a header such as re,im"
    )


def _row(number: int, line: str, decimal_comma: bool, alone: bool) -> Row:
    def refuse(cause: str) -> InputError:
        return InputError(f"line {number}: {cause}")

    text = line
    if decimal_comma:
        if '"' in text and not re.search(r"[;\t]", text):
            text = re.sub(r'"[^"]*"|,', lambda m: ";" if m[0] == "," else m[0], text)
        text = text.replace(",", ".")
    if bracketed := re.search(rf"\({SIZE}\)", text, re.I):
        raise refuse(f"{quote(bracketed[0])} may be a spreadsheet's negative number; use a sign")
    text = re.sub(r"[\"'\[\]()]", " ", text).strip(" \t").rstrip(" \t,;")
    text = SPACED.sub(r"\1", re.sub(" +", " ", text))
    if ";" in text and "," in text:
        raise refuse("both commas and semicolons separate numbers; use one kind, a row to a line")
    cells = [cell.strip(" \t") for cell in re.split(r"[,;]", text)]
    if "" in cells or (len(cells) == 1 and re.search(r"\t *\t", text)):
        raise refuse("a value is missing; write 0 for a zero")
    fields = []
    for cell in cells:
        # NumPy prints one number as `1. -0.5j`, and MATLAB reads that as two.
        merged = _HALF_SPACED.sub("", cell)
        parts = merged.split()
        is_mixed = not all(re.search("[ij]", part, re.I) for part in parts)
        if merged != cell and (is_mixed or (alone and len(cells) == len(parts) == 1)):
            raise refuse(f"{quote(cell)} may be read in two ways; put commas between the numbers")
        if len(parts) > 1 and len(cells) > 1 and not line.lstrip().startswith("["):
            raise refuse(f"{quote(cell)} is not one number; use one kind of separator")
        fields += parts
    values = []
    for field in fields:
        value = parse_number(field)
        if value is None or not cmath.isfinite(value):
            raise refuse(f"{quote(field)} is not a finite number")
        values.append(value)
    return Row(number, values, bool(re.search("[ij]", text, re.I)))
