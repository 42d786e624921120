"""Finds where a table's rows begin, and tells its header from titles and remarks."""

import collections
import re
from collections.abc import Callable

from torchdfe.errors import InputError
from torchdfe.io.column_names import are_taps, are_units, explains, is_unit, roles
from torchdfe.io.spelling import MAX_FIELD, MISSING, is_number, quote
from torchdfe.io.tokenizer import MARKS, Record, Tokens, cells_of, late

_HEDGE = r"(?i)(about|approx\w*|around|roughly|nearly|maybe|circa|ca|[~≈<>])\W*[0-9]"
_IN_VOLTS = r"(?i)[+-]?[0-9][0-9.e+-]* ?(milli)?volts?"
_SETTING = r"(?i)=|^\W*(version|rev|roll|snr|fs)"
_TITLE = r"(?i)\b(measured|impulse response|proakis|profile|at|of)\b"
_START = re.compile(r"[-+='\"(\[. ]*[0-9]|[+-][ij]$|j\*?[0-9.]")
_WORD = re.compile(r"[^\W\d_]{3}")


def value_places(rows: list[Record], is_value: Callable[[str], object] = is_number) -> list[int]:
    """Return the columns in which the later rows mostly have values."""
    kinds = (tuple(at for at, x in enumerate(row.cells[:200]) if is_value(x)) for row in late(rows))
    counts = collections.Counter(filter(None, kinds))
    return list(max(sorted(counts), key=counts.__getitem__, default=(0,)))


def first_row(tokens: Tokens, places: list[int]) -> int:
    """Return the first record that begins like a row of values, though it may be mistyped."""
    records = tokens.records
    has_notes = any(x and not is_number(x) for row in late(records) for x in row.cells[:200])
    is_indented = not any(row.cells[0] for row in late(records))
    heads = (at for at, x in enumerate(records[:50]) if len(x.cells) > 1 and all(roles(x.cells)))
    head = next((at for at in heads if not any(map(is_number, records[at].cells))), 0)
    for at, (line, cells) in enumerate(records):
        first = next((cells[x] for x in places if x < len(cells) and cells[x]), cells[0])
        # A title may begin with a number, as in `12 taps`, and a setting may end with one.
        is_setting = (at < head or (is_indented and len(cells) == 2)) and cells[0][:1].isalpha()
        is_whole = tokens.mark == " " and not has_notes
        is_title = _WORD.search(tokens.lines[line - 1] if is_whole else first) or is_setting
        is_row = (_START.match(first) and not is_title) or MISSING.fullmatch(first)
        if is_row and not (_is_pandas_header(cells) or (at and are_units(cells))):
            return at
    return len(records)


def find_header(tokens: Tokens, above: list[Record], rows: list[Record], is_sure: bool) -> Record:
    """Return the columns' names, with their units in brackets; none if there are only titles.

    With `is_sure`, the line above the rows is taken at its word, though it may be a remark.
    """
    width, start = max(len(x.cells) for x in rows), rows[0].line
    texts, units = {x.line: tokens.lines[x.line - 1] for x in above[-100:]}, list[str]()
    if len(above) > 1 and are_units(above[-1].cells):
        start, units = above[-1]
        del texts[start]
    last = max(texts, default=0)
    # NumPy's savetxt writes the header as a comment.
    texts |= [x for x in tokens.comments.items() if x[0] < start][-1:]
    found = []
    for line, text in texts.items():
        names, is_comment = _names(text, tokens.mark, width), line in tokens.comments
        is_split = bool(re.search("[\t;,]", text.strip(MARKS)))
        is_apart = " " in text.strip() if is_comment else start > line + 1 and not is_split
        is_alike = len(cells_of(text, tokens.mark)) == width
        is_prose = re.search(_TITLE, text) and (", " in text or not is_split)
        is_setting = re.search(r"=|:(\s|$)", text) or (len(names) == 2 and _START.match(names[1]))
        if _is_pandas_header(names) or (units and line == last):
            is_header = True
        elif all(roles(names, plane=True)) and not re.search(r"[0-9][.,][0-9]", text):
            is_header = len(names) == width or (len(names) > 1 and explains(names))
        elif is_setting or is_prose:
            is_header = False
        elif len(names) != width:  # then a column has been lost or gained
            has_units = len(re.findall(r"[^\W\d_](_| ?[(\[])\w", text)) > 1
            is_header = explains(names) and not is_comment and (is_split or has_units)
        elif explains(names):
            is_header = is_split or is_alike
        else:
            is_header = is_alike and (is_sure or not is_apart) and line == (last or line)
        if is_header:
            found.append(Record(line, names))
    # A remark between the header and its rows does not replace the header.
    line, names = max(found, key=lambda x: (any(roles(x.cells)), x.line), default=Record(0, []))
    if len(names) == width - 1 > 1 and len(rows) > 1 and rows[0].cells[0].isdigit():
        names = ["", *names]  # R gives its column of row numbers no name
    for at, unit in enumerate(units[: len(names)]):
        names[at] += f" ({unit.strip('()[]')})" * is_unit(unit)
    return Record(line, names)


def refuse_lost_rows(tokens: Tokens, above: list[Record], header: Record, start: int) -> None:
    """Refuse a first row with a word in it, which would pass for a title or a remark."""
    kinds = roles(header.cells)
    for line, cells in (x for x in above if not _is_pandas_header(x.cells)):
        text, is_below = tokens.lines[line - 1], any(kinds) and line > header.line
        is_short = all(len(x.split()) <= 3 for x in cells) and not re.search("[:=]", text)
        is_wide = len(cells) >= len(kinds) - kinds.count("note") and len(text.strip()) > 1
        may_be_row = is_below and is_short and is_wide and not are_units(cells)
        is_lost = may_be_row or _looks_like_data(text, line + 1 == start)
        if (is_lost and line == above[-1].line) or (is_below and _has_value(text)):
            raise InputError(
                f"line {line}: {quote(text)} is neither numbers nor a header; if it is a remark, "
                "start it with #"
            )


def _names(text: str, own: str, width: int) -> list[str]:
    """A header may have another delimiter than its rows."""
    splits = [[x.strip("'") for x in cells_of(text, mark)] for mark in own + MARKS]
    if len(splits[0]) > 1 and own != " ":
        return splits[0]
    return next((x for x in splits[1:] if len(x) == width), splits[0])


def _is_pandas_header(cells: list[str]) -> bool:
    """Whether the cells are the numbers that pandas puts after its index's empty name."""
    counts = ([str(start + n) for n in range(len(cells) - 1)] for start in (0, 1)[: len(cells) - 1])
    return len(cells) > 1 and not cells[0] and cells[1:] in counts


def _has_value(line: str) -> bool:
    """Whether a word is a fraction that no unit and no name of a setting explains."""
    parts = line.strip("\"' \t,;").split()
    fraction = r"\W*[0-9]*[.,][0-9]+[0-9eEij.+-]*\W*"
    is_setting = any(map(is_unit, parts)) or re.search(_SETTING, line)
    return not is_setting and any(re.fullmatch(fraction, x[:MAX_FIELD]) for x in parts)


def _looks_like_data(line: str, is_adjacent: bool) -> bool:
    for field in re.split(r"[,;\t]", line):
        field = field.strip(" \"'")[:MAX_FIELD]
        name, is_set, _ = field.partition("=")
        if re.fullmatch(r"\W*\w?\W*[0-9]*\.[0-9]+\S*", field) or re.fullmatch(_IN_VOLTS, field):
            return True
        is_hedged = re.match(_HEDGE, field) and not any(map(is_unit, field.split()))
        if (is_set and are_taps([name.strip()])) or (is_hedged and len(field.split()) <= 3):
            return True
    return is_adjacent and len(line.split()) <= 3 and ":" not in line and _has_value(line)
