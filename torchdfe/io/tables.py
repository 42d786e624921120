"""A table of text: its columns' names, its rows, and their numbers."""

import logging
import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import is_unit, role, roles, words
from torchdfe.io.headers import find_header, first_row, refuse_lost_rows, value_places
from torchdfe.io.spelling import BRACKETED, MISSING, cell_value, is_number, quote
from torchdfe.io.tokenizer import Record, Tokens

log = logging.getLogger("torchdfe")


class Table(NamedTuple):
    names: list[str]  #: none if there is no header
    rows: list[Record]

    @property
    def width(self) -> int:
        return len(self.names) or max(len(row.cells) for row in self.rows)

    @property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    @property
    def is_complex(self) -> bool:
        """Whether any number is written with i or j."""
        cells = (x for row in self.rows for x in row.cells if re.search("[ijIJ]", x))
        return any(cell_value(x) is not None for x in cells)

    def column(self, at: int) -> list[str]:
        return [cells[at] if at < len(cells) else "" for _, cells in self.rows]

    def columns(self) -> list[list[str]]:
        return [self.column(at) for at in range(self.width)]

    def only(self, places: list[int]) -> "Table":
        rows = [Record(at, [x[n] if n < len(x) else "" for n in places]) for at, x in self.rows]
        return Table([self.names[at] for at in places] if self.names else [], rows)

    def starts_by_counting(self) -> bool:
        """Whether the first row may be the header `0,1,2` that pandas writes without an index."""
        counts = [str(n) for n in range(self.width)]
        is_even = all(len(row.cells) == len(counts) for row in self.rows)
        return not self.names and len(self.rows) > 1 and self.rows[0].cells == counts and is_even

    def without_notes(self) -> "Table":
        """Leave out the columns of words, and the empty ones."""
        columns = self.columns()
        if self.names:
            kinds = zip(columns, roles(self.names), self.names, strict=True)
            kept = [at for at, column in enumerate(kinds) if not _is_note(*column)]
            return self.only(kept) if kept else self
        # Words before the numbers may be what they mean, as in `fs,8000`.
        first = next((at for at, x in enumerate(columns) if any(x) or len(x) == 1), 0)
        while len(columns) > first + 1 and _is_note(columns[-1], None, ""):
            if any(re.match(r"\W*[0-9]", cell) for cell in columns[-1]):
                break
            columns.pop()
        return self.only(list(range(first, len(columns))))

    def values(self) -> np.ndarray:
        """Return the cells as complex numbers [rows, width], or name the first that is none."""
        has_points = any("." in cell for row in self.rows for cell in row.cells)
        values = np.empty((len(self.rows), self.width), np.complex128)
        for at, (line, cells) in enumerate(self.rows):
            for place, cell in enumerate(cells):
                value = None if has_points and "," in cell else cell_value(cell)
                if value is None:
                    raise InputError(self._fault(line, cells, cell))
                values[at, place] = value
        return values

    def _fault(self, line: int, cells: list[str], cell: str) -> str:
        if BRACKETED.fullmatch(cell):
            return f"line {line}: {quote(cell)} may be a spreadsheet's negative number; use a sign"
        if cell:
            cure = "; use one kind of separator" * bool(re.search(r"[0-9][\s,;]+\W?[0-9]", cell))
            return f"line {line}: {quote(cell)} is not a finite number{cure}"
        count = f"has {sum(map(bool, cells))} values for {len(cells)} columns, so " * any(cells)
        return f"line {line} {count or 'is empty, so '}a value is missing; write 0 for a zero"


def read_table(tokens: Tokens, is_picked: bool = False, places: list[int] | None = None) -> Table:
    """Return the table below any titles. `places` are its columns of values, if not of numbers."""
    start = first_row(tokens, places or value_places(tokens.records))
    above, rows = tokens.records[:start], tokens.records[start:]
    while rows and rows[-1].cells == [""]:
        rows.pop()
    if not rows:
        raise InputError("it holds no numbers")
    header = find_header(tokens, above, rows, is_picked)
    refuse_lost_rows(tokens, above, header, rows[0].line)
    for line, cells in rows if header.cells else []:
        if len(cells) > len(header.cells):
            raise InputError(
                f"line {line} has {len(cells)} values, but the header "
                f"{quote(','.join(header.cells), 80)} has {len(header.cells)} columns; if that is "
                "a title, start it with #"
            )
    title = tokens.lines[above[-1].line - 1] if above and not header.cells else ""
    if re.fullmatch(r"(?i)\D*(\bin |[(\[])db[a-z]{0,2}\W*", title):
        raise InputError(f"{quote(title)} says that the values are in dB; give linear ones")
    return Table(header.cells, rows)


def note_left_out(file: object, columns: list[str]) -> None:
    """Warn of columns that were not read, unless they have no name or are named as notes."""
    if named := [x for x in columns if role(x) != "note" and words(x) not in ([], ["unnamed"])]:
        shown = quote(",".join(named), 80)
        log.warning("%s: left out the column%s %s", file, "s" * (len(named) > 1), shown)


def _is_note(cells: list[str], kind: str | None, name: str) -> bool:
    if not any(cells):
        return kind not in ("real", "imaginary", "value", "polar") and not re.search("[0-9]$", name)
    if kind == "note":
        return not all(map(is_number, cells)) or all(cell.isdigit() for cell in cells)
    if kind == "label":
        return not any(map(is_number, cells))
    if name and kind not in (None, "tap", "index"):
        return False
    # A unit or a number with a typo says something about the values.
    return not any(
        cell_value(x) is not None
        or MISSING.fullmatch(x)
        or re.match(r"\(?[+-]?[0-9]*[.,][0-9]+\S*$", x)
        or (is_unit(x) and x.lower().startswith("db"))
        for x in cells
    )
