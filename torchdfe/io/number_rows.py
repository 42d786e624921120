"""Splits text into a header and rows of numbers. It refuses what it would have to guess."""

import cmath
import re
from typing import NamedTuple

from torchdfe.errors import InputError, check_count
from torchdfe.io.text import plain
from torchdfe.limits import MAX_TEXT_LINES

_SIZE = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?"
_IMAGINARY = rf"(?:(?:{_SIZE}\*?(?:1(?=[ij]))?)?[ij]|[ij]\*?{_SIZE})"
_NUMBER = re.compile(rf"(?:([+-]?{_SIZE})(?=[+-]|$))?(?:([+-]{{0,2}})({_IMAGINARY}))?", re.I)
_SPACED = re.compile(rf"(?<=[0-9.]) *([+-]) +(?={_IMAGINARY})", re.I)
_HALF_SPACED = re.compile(rf"(?<=[0-9.]) +(?=[+-]{_IMAGINARY})", re.I)
_MISSING = re.compile(r"[+-]?(nan|inf(inity)?|n/?a|null|none|-+|\?+|#\w.*)", re.I)
_COMMENT = re.compile(r"#(?!N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|##+$)|(?<![0-9])%|//")
_MAX_FIELD = 120


class Row(NamedTuple):
    line: int
    values: list[complex]
    is_complex: bool  #: whether any value was written with i or j


class Table(NamedTuple):
    header: list[str]  #: the fields of the last line of words above the numbers
    rows: list[Row]


def parse_number(text: str) -> complex | None:
    """Read `0.5`, `0.5-0.2j`, `0.5+0.2i` or `0.5+j0.2`; return None for anything else."""
    match = _NUMBER.fullmatch(text) if 0 < len(text) <= _MAX_FIELD else None
    if not match:
        return None
    real, sign, imaginary = (part or "" for part in match.groups())
    size = re.sub(r"\*1[ij]|[ij*]", "", imaginary.lower()) or ("1" if imaginary else "0")
    parts = (float(part.lower().replace("d", "e")) for part in (real or "0", size))
    return complex(next(parts), next(parts) * (-1 if sign.count("-") == 1 else 1))


def read_rows(text: str) -> Table:
    check_count("the number of lines", text.count("\n"), 0, MAX_TEXT_LINES)
    header, lines = _split_off_header(plain(text))
    decimal_comma = _has_decimal_commas(header, lines)
    rows = [_row(number, line, decimal_comma, len(lines) == 1) for number, line in lines]
    return Table([name.lower() for name in _names(header)], rows)


def _split_off_header(text: str) -> tuple[str, list[tuple[int, str]]]:
    header, header_line, comment = "", 0, ""
    lines: list[tuple[int, str]] = []
    for number, raw in enumerate(text.split("\n"), start=1):
        line, *remark = _COMMENT.split(raw, maxsplit=1)
        line = re.sub(r"^\s*\w+\s*=\s*(?:np\.)?(?:array)?(?=[\[(])|^\s*array(?=\()", "", line)
        if not line.strip(" \t,;\"'[]()"):
            if remark and not lines:
                comment = remark[0]
        elif lines or _starts_with_number(line):
            lines.append((number, line))
        else:
            header, header_line = line, number
    if not lines:
        raise InputError("it holds no numbers")
    _check_header(header, header_line)
    # One pair of brackets is one vector, however its lines are wrapped.
    joined = " ".join(line for _, line in lines)
    if joined.count("[") == joined.count("]") == 1 and "[" in lines[0][1] and len(lines) > 1:
        widths = {len(_names(_SPACED.sub(r"\1", line))) for _, line in lines}
        if widths != {2} or re.search("[ij]", joined, re.I):
            lines = [(lines[0][0], joined)]
    # NumPy's savetxt writes the header as a comment.
    return header or comment, lines


def _starts_with_number(line: str) -> bool:
    if re.fullmatch(r"[,;\t]0(?:[,;\t]1)?\s*", line):
        return False  # the header that pandas gives unnamed columns
    first = re.split(r"[,;\t]", line.strip(" \t,;"), maxsplit=1)[0].strip(" \"'[]()")
    if re.search(r"[^\W\d_]{3}", first) and not _MISSING.fullmatch(first):
        return False  # a title, also one such as "12 taps"
    return bool(re.match(r"[+-]?\.?[0-9]|[+-][ij]|j\*?[0-9.]", first) or _MISSING.fullmatch(first))


def _check_header(header: str, line: int) -> None:
    """Refuse a first row of data with a typo in it, which would otherwise pass for a header."""
    for field in re.split(r"[,;\t]", header):
        field = field.strip(" \"'")
        if re.fullmatch(r"\W*\w?\W*[0-9]*\.[0-9]+\S*", field[:_MAX_FIELD]):
            raise InputError(
                f"line {line}: {_quote(header)} is neither numbers nor a header; if it is a "
                "remark, start it with #"
            )


def _names(line: str) -> list[str]:
    delimiter = next((mark for mark in "\t;," if mark in line.strip()), None)
    return [name.strip(" \t\"'") for name in line.rstrip(" \t,;").split(delimiter)]


def _has_decimal_commas(header: str, lines: list[tuple[int, str]]) -> bool:
    text = "\n".join(_SPACED.sub(r"\1", line).strip(" \t;") for _, line in lines)
    if "." in text or not re.search(r"[0-9],[0-9]", text):
        return False
    if re.search(r"[;\t]|\"[^\",\n]*,[0-9][^\",\n]*\"", text):
        return True
    if re.search(r", |,[+-]|,[0-9]*,", text):
        return False
    # A zero before other digits, a negative zero and two commas to a line all mark fractions.
    if re.search(r",0[0-9]|-0,|,[^\n]*,", text):
        return True
    names = _names(header)
    if len(lines) == 1 or (len(names) == 2 and "," in header):
        return False
    if len(names) == 1 and len(names[0]) <= 5:
        return True
    number, line = next(pair for pair in lines if "," in pair[1])
    raise InputError(
        f"line {number}: {_quote(line)} may be one number with a decimal comma, or two numbers; "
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
    if bracketed := re.search(rf"\({_SIZE}\)", text, re.I):
        raise refuse(f"{_quote(bracketed[0])} may be a spreadsheet's negative number; use a sign")
    text = re.sub(r"[\"'\[\]()]", " ", text).strip(" \t").rstrip(" \t,;")
    text = _SPACED.sub(r"\1", re.sub(" +", " ", text))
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
            raise refuse(f"{_quote(cell)} may be read in two ways; put commas between the numbers")
        if len(parts) > 1 and len(cells) > 1 and not line.lstrip().startswith("["):
            raise refuse(f"{_quote(cell)} is not one number; use one kind of separator")
        fields += parts
    values = []
    for field in fields:
        value = parse_number(field)
        if value is None or not cmath.isfinite(value):
            raise refuse(f"{_quote(field)} is not a finite number")
        values.append(value)
    return Row(number, values, bool(re.search("[ij]", text, re.I)))


def _quote(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
