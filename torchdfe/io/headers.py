"""Tells the titles and the header of a text from its lines of numbers."""

import csv
import logging
import re
from typing import NamedTuple

from torchdfe.errors import InputError
from torchdfe.io.column_names import are_taps, are_units, is_unit, roles
from torchdfe.io.spelling import COMMENT, MAX_FIELD, MISSING, SPACED, quote, without_code

_HEDGE = r"(?i)(about|approx\w*|around|roughly|nearly|maybe|circa|ca|[~≈<>])\W*[0-9]"
_IN_VOLTS = r"(?i)[+-]?[0-9][0-9.e+-]* ?(milli)?volts?"
_SETTING = r"(?i)=|^\W*(version|rev|roll|snr|fs)"
_TITLE = r"(?i)\b(measured|impulse response|proakis|profile|at|of)\b"

log = logging.getLogger("torchdfe")


class Line(NamedTuple):
    number: int
    text: str


class Header(NamedTuple):
    text: str
    may_be_remark: bool = False  #: whether it is a comment, or reads like a title


def delimiter(line: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "x", line).rstrip().lstrip(" ")
    return next((mark for mark in "\t;," if mark in bare), None)


def names(line: str) -> list[str]:
    line, mark = line.rstrip(" \t,;"), delimiter(line)
    if mark is None:  # a unit in brackets belongs to the name before it
        fields = re.findall(r'"[^"]*"|\S+(?: [(\[]\w+[)\]])?', line)
    else:
        fields = next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), [])
    return [name.strip(" \t\"'") for name in fields]


def is_pandas_header(fields: list[str]) -> bool:
    """Whether the fields are the numbers that pandas puts after its index's empty name."""
    counts = [[str(start + n) for n in range(len(fields) - 1)] for start in (0, 1)]
    return len(fields) > 1 and not fields[0] and fields[1:] in counts[: len(fields) - 1]


def split_off_header(text: str, points: bool) -> tuple[Header, list[Line]]:
    above: list[Line] = []
    lines: list[Line] = []
    comment, empty = Line(0, ""), 0
    for number, raw in enumerate(text.split("\n"), start=1):
        # These marks are part of a name, and open no comment: `tap #,gain (%)`.
        raw = re.sub(r"(?<=[^\W\d_]) ?#(?=\"?[,;\t])|[(\[]%[)\]]", "", raw)
        line, *remark = COMMENT.split(raw, maxsplit=1)
        line = without_code(line)
        if not line.strip(" \t,;\"'[]()"):
            comment = Line(number, remark[0]) if remark and not lines else comment
            empty = number if lines and line == '""' else empty  # NaN, as pandas writes it
        elif empty:
            raise InputError(f"line {empty}: a value is missing; write 0 for a zero")
        elif lines or (_starts_with_number(line) and not (above and are_units(names(line)))):
            lines.append(Line(number, line))
        else:
            above.append(Line(number, line))
    if not lines:
        raise InputError("it holds no numbers")
    header = _header_among(above, lines[0])
    # NumPy's savetxt writes the header as a comment.
    is_bare = not any(roles(names(header.text))) or _is_title(header, lines[0])
    if is_bare and comment.number > header.number and (explains(names(comment.text)) or not above):
        header, may_be_remark = comment, not delimiter(comment.text) or " " in comment.text.strip()
        may_be_remark = may_be_remark and not all(roles(names(comment.text)))
    else:
        may_be_remark = _is_title(header, lines[0])
    is_unnamed = may_be_remark or not any(roles(names(header.text)))
    if is_unnamed and not explains(names(header.text)) and _counts_columns(lines, points):
        return Header(lines[0].text), lines[1:]
    return Header(header.text, may_be_remark), lines


def _is_title(header: Line, first: Line) -> bool:
    """Whether it is set apart, gives a setting such as `fs,8000`, or has a title's words."""
    fields = names(header.text)
    if is_pandas_header(fields) or (all(roles(fields)) and delimiter(header.text)):
        return False
    if any(re.fullmatch(r"=|.*:", name) for name in fields):
        return True
    if len(fields) == 2 and not fields[0].isdigit() and re.fullmatch("[0-9][0-9.e+-]*", fields[1]):
        return True
    is_prose = bool(re.search(_TITLE, header.text))
    if delimiter(header.text):
        return is_prose and ", " in header.text
    return is_prose or first.number > header.number + 1


def _starts_with_number(line: str) -> bool:
    if line[0] in ',;\t"' and is_pandas_header(names(line)):
        return False
    first = re.split(r"[,;\t]", line.strip(" \t,;"), maxsplit=1)[0].strip(" \"'[]()")
    if re.search(r"[^\W\d_]{3}", first) and not MISSING.fullmatch(first):
        return False  # a title, also one such as "12 taps"
    return bool(re.match(r"[+-]?\.?[0-9]|[+-][ij]|j\*?[0-9.]", first) or MISSING.fullmatch(first))


def _header_among(above: list[Line], first: Line) -> Line:
    """Return the header. Refuse a first row with a word in it, which would pass for a title."""
    widths = {len(names(SPACED.sub(r"\1", first.text).replace(",", mark))) for mark in ",."}
    header, is_known = Line(0, ""), False
    for line in above:
        fields = names(line.text)
        if is_pandas_header(fields) and line is above[-1]:
            return line
        if is_known and are_units(fields):
            if any(field.lower().strip("()[]").startswith("db") for field in fields):
                raise InputError(f"line {line.number}: the values are in dB; give linear ones")
            continue
        named = any(roles(fields)) and not re.search(r"[0-9][.,][0-9]", line.text)
        is_last = line is above[-1]
        follows = is_known and not named and is_last and _is_as_wide(line.text, header.text)
        if follows or (is_last and _looks_like_data(line, first)):
            raise _ambiguous(line)
        # A remark between the header and its numbers does not replace the header.
        if not is_known or (named and len(fields) in widths):
            header, is_known = line, len(fields) in widths and all(roles(fields))
    for line in above if is_known else []:
        if line.number > header.number and _has_value(line.text):
            raise _ambiguous(line)
    return header


def _ambiguous(line: Line) -> InputError:
    return InputError(
        f"line {line.number}: {quote(line.text)} is neither numbers nor a header; if it is a "
        "remark, start it with #"
    )


def _has_value(line: str) -> bool:
    """Whether a word is a fraction that no unit and no name of a setting explains."""
    parts = line.strip("\"' \t,;").split()
    fraction = r"\W*[0-9]*[.,][0-9]+[0-9eEij.+-]*\W*"
    is_setting = any(map(is_unit, parts)) or re.search(_SETTING, line)
    return not is_setting and any(re.fullmatch(fraction, x[:MAX_FIELD]) for x in parts)


def _is_as_wide(line: str, header: str) -> bool:
    """Whether the line could be a row under the header: not a sentence, nor `fs = 1e6`."""
    mark = delimiter(header)
    cells = line.split(mark) if mark else [line]
    is_short = all(len(cell.split()) <= 3 for cell in cells) and not re.search("[:=]", line)
    is_name = re.fullmatch(r"[^\W\d]\s*", line) or (mark is None and delimiter(line))
    return is_short and not is_name and (mark is None or len(cells) >= len(names(header)))


def _looks_like_data(line: Line, first: Line) -> bool:
    for field in re.split(r"[,;\t]", line.text):
        field = field.strip(" \"'")[:MAX_FIELD]
        if re.fullmatch(r"\W*\w?\W*[0-9]*\.[0-9]+\S*", field):
            return True
        name, is_set, _ = field.partition("=")
        if re.fullmatch(_IN_VOLTS, field) or (is_set and are_taps([name.strip()])):
            return True
        parts = field.split()
        if len(parts) <= 3 and re.match(_HEDGE, field) and not any(map(is_unit, parts)):
            return True
    is_short = len(line.text.split()) <= 3 and ":" not in line.text
    return is_short and _has_value(line.text) and first.number == line.number + 1


def _counts_columns(lines: list[Line], points: bool) -> bool:
    """Whether the first line is the `0,1,2` that pandas writes above a table with no index."""
    first = names(lines[0].text)
    if len(lines) < 2 or first != [str(n) for n in range(len(first))]:
        return False
    rows = [names(line.text) for line in lines[1:]]
    if any(len(row) != len(first) for row in rows):
        return False
    if len(first) > 1 and all(row[0] == str(n) for n, row in enumerate(rows, start=1)):
        return False  # an index
    if len(first) > 2 or all(re.fullmatch(r"\(.*j\)|[^(]*j", x) for row in rows for x in row):
        return len(first) > 2 or any("(" in x for row in rows for x in row)
    if points:  # they come in powers of two
        return len(rows) > 1 and len(rows).bit_count() == 1
    # pandas writes no float without a point, so one bare integer shows that these are all values.
    if all(re.search("[.e]", x) for row in rows for x in row):
        if len(first) == 2:
            raise InputError(
                f"line {lines[0].number}: {quote(lines[0].text)} may be pandas' header or values; "
                "replace it by re,im, or put that header above it"
            )
        log.warning("the first line, 0, is read as a tap; if it is pandas' header, replace it by h")
    return False


def explains(fields: list[str]) -> bool:
    """Whether a doubtful line, such as a comment, has names that only a header would have."""
    telling = ("real", "imaginary", "index", "polar", "label", "frequency")
    return any(kind in telling for kind in roles(fields, plane=True))
