"""Rewrites a table of words and numbers as one of numbers, with each line where it was."""

import csv
import io
import logging
import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import are_units, is_unit, may_name_labels, role, roles, words
from torchdfe.io.headers import is_pandas_header, names
from torchdfe.io.labels import label_order
from torchdfe.io.spelling import COMMENT, MISSING, SPACED, parse_number, quote

Record = tuple[int, list[str]]

log = logging.getLogger("torchdfe")


class Grid(NamedTuple):
    header: list[str]
    rows: list[Record]  #: each line's number, and as many cells as the widest line has

    def column(self, at: int) -> list[str]:
        return [cells[at] for _, cells in self.rows]


class Rewritten(NamedTuple):
    text: str
    left_out: list[str]  #: the names of the columns that it lacks


def without_notes(text: str, labels: bool = False) -> Rewritten | None:
    """Return the text without its columns of words and its empty ones; None if it has none."""
    grid = read_grid(text)
    if grid is None:
        return None
    grid, columns = _naming_labels(grid) if labels else grid, range(len(grid.rows[0][1]))
    if grid.header:
        kinds = roles(grid.header)
        may_be_split = kinds[-1] == "polar" or " ".join(grid.header[-2:]) in re.sub(" +", " ", text)
        if "polar" in kinds and "real" not in kinds and may_be_split and not any(grid.column(-1)):
            return None  # `gain (dB)`, split at its space, has no empty column to leave out
        kept = [at for at in columns if not _is_note(grid.column(at), kinds[at], grid.header[at])]
    else:
        # Words before the numbers may be what they mean, as in `fs,8000`.
        kept = [at for at in columns if any(grid.column(at)) or len(grid.rows) == 1]
        while len(kept) > 1 and not any(re.match(r"\W*[0-9]", x) for x in grid.column(kept[-1])):
            if not _is_note(grid.column(kept[-1]), None, ""):
                break
            kept.pop()
        kept = list(range(kept[0], kept[-1] + 1))
    header = [grid.header[at] for at in kept] if grid.header else []
    is_same = len(kept) == len(columns) and "label" not in roles(header)
    left_out = [name for at, name in enumerate(grid.header) if at not in kept]
    return None if is_same or not kept else Rewritten(_write(grid, kept, header), left_out)


def note_left_out(file: object, columns: list[str]) -> None:
    """Warn of columns that were not read, unless they have no name or are named as notes."""
    if named := [x for x in columns if role(x) != "note" and words(x) not in ([], ["unnamed"])]:
        shown = quote(",".join(named), 80)
        log.warning("%s: left out the column%s %s", file, "s" * (len(named) > 1), shown)


def picked_columns(text: str, selector: str, labels: bool = False) -> str:
    """Return the columns that `selector` lists by name or from 1, under a header that is clear."""
    grid = read_grid(text)
    if grid is None:
        raise InputError(f"it has no table to pick {quote(selector)} from")
    kept = [find_column(grid, name.strip()) for name in selector.split(",")]
    grid = _naming_labels(grid) if labels else grid
    kinds = [role(grid.header[at]) if grid.header else None for at in kept]
    header = ["k"] if len(kept) > 1 and kinds[0] == "index" else []
    if labels and len(kept) > 1 and kinds[0] == "label":
        header = ["label"]
    count = len(kept) - len(header)
    if count > 1 and "polar" in kinds:
        raise InputError("it names magnitudes, phases or dB; give real and imaginary parts")
    header += ["re", "im"] if count == 2 else [f"h{n}" for n in range(count)]
    for at, name in enumerate(grid.header if labels else []):
        is_label = role(name) == "label" and all(_label(x).isdigit() for x in grid.column(at))
        if is_label and at not in kept:
            kept, header = [*kept, at], [*header, "label"]
    return _write(grid, kept, header)


def filter_taps(text: str) -> str | None:
    """Return the line `taps,...` of GNU Radio's filter designer; None for any other text."""
    records = max(
        (_records(text, mark) for mark in ",;\t"), key=lambda x: sum(len(r) for _, r in x)
    )
    fields = {cells[0].lower(): (line, cells[1:]) for line, cells in records}
    if fields.get("restype", (0, []))[1] == ["iir"]:
        raise InputError("it is an IIR filter of GNU Radio; save its impulse response instead")
    if "taps" not in fields or len(fields) < len(records) or any(map(_is_number, fields)):
        return None
    line, taps = fields["taps"]
    if not taps or not any(map(_is_number, taps)) or (len(taps) == 1 and "restype" not in fields):
        return None
    if (count := fields.get("ntaps", (0, []))[1]) and _value(count[0]) != len(taps):
        raise InputError(f"line {line} has {len(taps)} taps, but ntaps is {quote(count[0])}")
    header = [f"h{n}" for n in range(len(taps))]
    return _write(Grid([], [(line, taps)]), list(range(len(taps))), header * (line > 1))


def read_grid(text: str) -> Grid | None:
    """Split at the first delimiter that gives columns, and prefer one that gives a header."""
    grids = [grid for mark in "\t;, " if (grid := _grid(text, mark))]
    wide = [grid for grid in grids if len(grid.rows[0][1]) > 1]
    single = [grid for grid in grids if grid.header and grid not in wide]
    return next(iter([grid for grid in wide if grid.header] + single + wide + grids), None)


def find_column(grid: Grid, name: str) -> int:
    width = len(grid.rows[0][1])
    found = [at for at, known in enumerate(grid.header) if known == name]
    found = found or [at for at, known in enumerate(grid.header) if known.lower() == name.lower()]
    if not found and re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= width:
        found = [int(name) - 1]
    if len(found) != 1:
        listed = f"{quote(','.join(grid.header), 120)} or " * bool(grid.header)
        raise InputError(
            f"it has {'several columns' if found else 'no column'} {quote(name)}; "
            f"pick from {listed}the numbers 1 to {width}"
        )
    return found[0]


def _grid(text: str, mark: str) -> Grid | None:
    records = _records(text, mark)
    numbered = [
        at
        for at, (_, cells) in enumerate(records)
        if any(map(_is_number, cells)) and not (at == 0 and is_pandas_header(cells))
    ]
    if not numbered:
        return None
    widest = [len(cells) for _, cells in records]
    for at in reversed(range(len(records) - 1)):
        widest[at] = max(widest[at], widest[at + 1])
    heads = sorted(set(range(numbered[-1])) - set(numbered))
    heads = [at for at in heads if len(records[at][1]) >= widest[at + 1]]
    known = [at for at in heads if any(roles(records[at][1]))]
    if heads := known or [at for at in heads if at < numbered[0]]:
        header, rows = records[heads[0]][1], records[heads[0] + 1 :]
        rows = rows[1:] if are_units(rows[0][1]) and "db" not in str(rows[0]).lower() else rows
    else:
        start = numbered[0]
        if start and (
            any(roles(records[start - 1][1])) or re.search("[0-9]", records[start - 1][1][0])
        ):
            return None  # a header that does not fit, or a row with a word in it
        above = "\n".join(text.split("\n")[: records[start][0] - 1])
        comment = re.findall(r"(?m)^\s*[#%](.*)", above)[-1:]
        header, rows = names(comment[0]) if comment else [], records[start:]
        header = header if len(header) == widest[start] else []
    width = max(len(header), *(len(cells) for _, cells in rows))
    return Grid(header, [(line, cells + [""] * (width - len(cells))) for line, cells in rows])


def _records(text: str, mark: str) -> list[Record]:
    text = re.sub(r"(?m)^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%|//).*", "", text)
    if mark == " ":
        text = re.sub(r"(?m)^ +", "", SPACED.sub(r"\1", text.replace("\t", " ")))
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True, strict=True)
    records = []
    try:
        for fields in reader:
            cells = [cell.strip() for cell in fields]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                records.append((reader.line_num, cells))
    except csv.Error:  # an open quote would swallow the lines below it
        return []
    return records


def _value(cell: str) -> complex | None:
    bare = SPACED.sub(r"\1", COMMENT.split(cell, maxsplit=1)[0].strip(" ()'"))
    return parse_number(bare.replace(",", ".")) if re.search("[0-9]", bare) else None


def _is_number(cell: str) -> bool:
    return _value(cell) is not None


def _is_note(cells: list[str], kind: str | None, name: str) -> bool:
    if not any(cells):
        return kind not in ("real", "imaginary", "value") and not re.search("[0-9]$", name)
    if kind == "note":
        return not all(map(_is_number, cells)) or all(cell.isdigit() for cell in cells)
    if kind == "label":
        return not any(_label(cell).isdigit() for cell in cells)
    if name and kind not in (None, "tap", "index"):
        return False
    # A unit or a number with a typo says something about the values.
    return not any(
        _is_number(x) or MISSING.fullmatch(x) or re.match(r"[+-]?[0-9]*[.,][0-9]+\S*$", x)
        for x in cells
    ) and not any(is_unit(x) and x.lower().startswith("db") for x in cells)


def _label(cell: str) -> str:
    """Leave the digits of `0b01`, `b'01'`, `2'b01`, `[0 1]` or a spreadsheet's `="01"`."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", cell):
        return str(int(cell, 16))
    return re.sub(r"^(?:0|[0-9]*')?[bB](?=['\"01][^2-9]*$)|^=|[\s,_'\"\[\]()]", "", cell)


def _naming_labels(grid: Grid) -> Grid:
    """Head a column with `label` where its name, such as `gray`, and its cells both say so."""
    header = [
        "label" if may_name_labels(name) and _are_labels(grid.column(at)) else name
        for at, name in enumerate(grid.header)
    ]
    return grid if "label" in roles(grid.header) else grid._replace(header=header)


def _are_labels(cells: list[str]) -> bool:
    texts = [_label(cell) for cell in cells]
    if not all(re.fullmatch("[0-9]{1,12}", text) for text in texts):
        return False
    return label_order(np.array([[float(text)] for text in texts])) is not None


def _write(grid: Grid, kept: list[int], header: list[str]) -> str:
    lines = [""] * grid.rows[-1][0]
    # The delimiter is known here, so a comma within a number is a decimal one.
    has_points = any("." in cell for at in kept for cell in grid.column(at))
    labels = [role(name) == "label" for name in header] or [False] * len(kept)
    for line, cells in grid.rows:
        values = []
        for at, is_label in zip(kept, labels, strict=True):
            cell = _label(cells[at]) if is_label else COMMENT.split(cells[at], maxsplit=1)[0]
            if not cell:
                raise InputError(f"line {line}: a value is missing; write 0 for a zero")
            if not _is_number(cell) or (has_points and "," in cell):
                raise InputError(f"line {line}: {quote(cell)} is not a finite number")
            values.append(cell.replace(",", "."))
        lines[line - 1] = "; ".join(values)
    if header and grid.rows[0][0] > 1:
        lines[0] = ";".join(re.sub(r"[\s,;#%\"]+", " ", name) for name in header)
    elif header:
        lines.insert(0, ";".join(header))
    return "\n".join(lines)
