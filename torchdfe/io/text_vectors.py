"""Decides what the columns of a text file mean. A header decides, where there is one."""

import logging
import re

import numpy as np

from torchdfe.errors import InputError, check_count
from torchdfe.io.column_names import (
    are_taps,
    find_columns,
    is_numbering,
    is_time_unit,
    may_name_labels,
    role,
    roles,
    words,
)
from torchdfe.io.labels import are_labels, check_index, counts, is_axis, label_digits, label_order
from torchdfe.io.spelling import cell_value, is_number, quote
from torchdfe.io.tables import Table, note_left_out, read_table
from torchdfe.io.tokenizer import Record, Tokens, tokenize
from torchdfe.limits import MAX_TEXT_LINES

_CURE = "name the columns in a header, such as re,im or k,h"
_POLAR = "names magnitudes, phases or values in dB; give real and imaginary parts"
_GROUPS = r"\b(ch|chan(nel)?|link|reali[sz]ation|snapshot|trial|run|antenna|rx|tx|user|id)\b"
_DELAYS = r"k|l|lag|delay|tau|t|time|taps?"
_SPECTRUM = r"(?i)\W*([kmg]?hz|subcarrier|tone)\W*"

log = logging.getLogger("torchdfe")


def parse_vectors(
    text: str, selector: str | None = None, points: bool = False, file: str = "file.csv"
) -> np.ndarray:
    """Return one complex vector [n], or one for each line [C, n].

    `selector` picks columns. `points` are put in the order of their labels. Messages name `file`.
    """
    check_count("the number of lines", text.count("\n"), 0, MAX_TEXT_LINES)
    tokens = tokenize(text)
    table = None if selector else _filter_taps(tokens)
    table = table or _under_pandas(read_table(tokens, bool(selector)), points)
    table = _with_labels(table) if points else table
    numbers = _picked(table, selector, points) if selector else table.without_notes()
    with np.errstate(all="ignore"):  # steps between huge values overflow
        if not numbers.names:
            return _without_names(numbers.values(), numbers, points)
        columns = _Columns(numbers, points, file)
        values = columns.values()
        if not points:
            columns.check_delays()
    notes = [x for x in table.names if x not in numbers.names and not selector]
    note_left_out(file, notes + columns.left_out)
    return values


def _filter_taps(tokens: Tokens) -> Table | None:
    """Return the line `taps,...` of GNU Radio's filter designer; None for any other text."""
    fields = {x.cells[0].lower(): Record(x.line, x.cells[1:]) for x in tokens.records}
    if "restype" in fields and fields["restype"].cells == ["iir"]:
        raise InputError("it is an IIR filter of GNU Radio; save its impulse response instead")
    if "taps" not in fields or len(fields) < len(tokens.records) or any(map(is_number, fields)):
        return None
    line, taps = fields["taps"]
    if not any(map(is_number, taps)) or (len(taps) == 1 and "restype" not in fields):
        return None
    for count in fields["ntaps"].cells[:1] if "ntaps" in fields else []:
        if cell_value(count) != len(taps):
            raise InputError(f"line {line} has {len(taps)} taps, but ntaps is {quote(count)}")
    return Table([], [fields["taps"]])


def _under_pandas(table: Table, points: bool) -> Table:
    """Take the `0,1,2` that pandas writes above a table with no index for the header it is."""
    if not table.starts_by_counting():
        return table
    (line, first), *rows = table.rows
    body = Table(first, rows)
    if len(first) > 1 and body.column(0) == [str(n + 1) for n in range(len(rows))]:
        return table  # an index
    cells = [x for row in rows for x in row.cells]
    if len(first) > 2 or all(x.endswith(("j", "j)")) for x in cells):
        return body if len(first) > 2 or "(" in "".join(cells) else table
    if points:  # they come in powers of two
        return body if len(rows) > 1 and len(rows).bit_count() == 1 else table
    # In one column, pandas writes either all numbers as floats or none.
    if all(len({bool(re.search("[.,eE]", x)) for x in column}) == 1 for column in body.columns()):
        header = "re,im" if len(first) == 2 else "h"
        raise InputError(
            f"line {line}: {quote(','.join(first))} may be pandas' header or values; replace it "
            f"by {header}, or put that header above it"
        )
    return table


def _with_labels(table: Table) -> Table:
    """Spell labels as digits. A name such as `gray` heads labels if the cells say so too."""
    names, is_named = [*table.names], "label" in roles(table.names)
    for at, (name, cells) in enumerate(zip(table.names, table.columns(), strict=False)):
        if len(names) > 1 and may_name_labels(name) and are_labels(cells) and not is_named:
            names[at] = "label"
        if role(names[at]) == "label":
            for row in (x for x in table.rows if at < len(x.cells) and not is_number(x.cells[at])):
                row.cells[at] = label_digits(row.cells[at])
    return Table(names, table.rows)


def _picked(table: Table, selector: str, points: bool) -> Table:
    """Return the columns that `selector` lists, under a header that is clear."""
    kept = find_columns(table.names or [""] * table.width, selector)
    kinds = [role(table.names[at]) if table.names else None for at in kept]
    leading = {"index": ["k"], "label": ["label"] * points}.get(kinds[0] or "", [])
    names = leading if len(kept) > 1 else []
    count = len(kept) - len(names)
    if count > 1 and "polar" in kinds:
        raise InputError(f"it {_POLAR}")
    names += ["re", "im"] if count == 2 else [f"h{n}" for n in range(count)]
    for at, name in enumerate(table.names if points else []):
        if role(name) == "label" and at not in kept and all(map(is_number, table.column(at))):
            kept, names = [*kept, at], [*names, "label"]
    return table.only(kept)._replace(names=names)


class _Columns:
    def __init__(self, numbers: Table, points: bool, file: str) -> None:
        self.numbers, self.names, self.rows = numbers, numbers.names, numbers.rows
        self.table, self.points, self.file = numbers.values(), points, file
        self.is_complex, self.width = numbers.is_complex, numbers.width
        self.left_out: list[str] = []
        self.roles = roles(self.names, plane=points)
        for at, name in enumerate(self.names):
            if are_taps([name]) and self.width > 1 and self.roles[at] == "index":
                self.roles[at] = None if sum(are_taps([x]) for x in self.names) > 1 else "index"
            elif self.roles[at] == "label" and not points:
                self.roles[at] = "index"
            elif re.fullmatch(_SPECTRUM, name):
                self.roles[at] = "frequency"

    def having(self, *kinds: str | None) -> list[int]:
        return [at for at, kind in enumerate(self.roles) if kind in kinds]

    def values(self) -> np.ndarray:
        real, imaginary = self.having("real"), self.having("imaginary")
        has_parts = len(real) == len(imaginary) == 1 and not self.is_complex
        if self.having("polar") and not has_parts:
            raise self.refusal(_POLAR)
        if any(np.ptp(self.table[:, at].real) for at in self.having("frequency")[: self.width - 1]):
            raise self.refusal("names frequencies; give the response in time")
        if has_parts:
            self._check_beside_parts(real[0])
            unused = self.having(None, "tap", "value", "polar", "frequency")
            self.left_out = [self.names[at] for at in unused]
            values = self.table[:, real[0]] + 1j * self.table[:, imaginary[0]]
            return values[self._order()]
        kept = self._value_columns()
        order, names = self._order(), [self.names[at] for at in kept]
        values = self.table[order][:, kept]
        if (self.having("note") or imaginary) and self.width > 1:
            raise self.refusal("does not say which columns hold the values")
        if len(kept) == 1:
            return values[:, 0]
        if is_numbering(names) and not are_taps(names):
            if len(kept) == 2 and len(values) == 1 and self.width > 2 and not self.is_complex:
                raise self.refusal("may be that of one complex value or of two real ones")
            if len(kept) == 2 or (len(values) > 2 and counts(values[:, 0])):
                return _without_names(values, self.numbers, self.points)
        elif not are_taps(names) and (len(values) > 1 or len(kept) < self.width):
            raise self.refusal("does not say which columns hold the values")
        elif any(
            re.fullmatch(_DELAYS, x) for at in self.having("index") for x in words(self.names[at])
        ):
            raise self.refusal("may be that of a channel in each column; put each on a line")
        return values[0] if len(values) == 1 else values

    def check_delays(self) -> None:
        """Rows become taps one symbol apart, which a list of paths and their delays is not."""
        given = {word for name in self.names for word in words(name)}
        for at in self.having("index") if len(self.rows) > 1 else []:
            parts, column = words(self.names[at]), self.table[:, at]
            is_delay = bool({"delay", "tau"} & set(parts))
            if not counts(column) or any(map(is_time_unit, parts)):
                if is_delay and (not is_axis(column) or given & {"gain", "path"}):
                    raise self.refusal(
                        "may be that of paths, which taps one symbol apart would misplace; a "
                        "profile has the columns delay (or delay_ms, …) and power_db"
                    )
                if is_delay or not is_axis(column):
                    log.warning(
                        "%s: its rows are read as taps one symbol apart, whatever %s says",
                        *(self.file, quote(self.names[at])),
                    )
            elif is_delay and self.width == 2 and self.roles[1 - at] is None:
                log.warning("%s: %s is read as linear taps", self.file, quote(self.names[1 - at]))

    def _value_columns(self) -> list[int]:
        kept = self.having(None, "tap", "value", "real", "imaginary", "note", "frequency")
        if not kept:  # a name such as `sample` may be that of the values
            if len(self.rows) > 2 and counts(self.table[:, -1]):
                raise InputError(f"its column {quote(self.names[-1])} is an index; add the values")
            self.roles[-1] = "value"
            return [self.width - 1]
        first, *others = kept
        rest = [self.names[at] for at in others]
        is_one_of_them = is_numbering([self.names[first], *rest]) or are_taps([self.names[first]])
        may_count = others and len(self.rows) > 1 and self.roles[first] in (None, "tap")
        if may_count and not is_one_of_them and counts(self.table[:, first]):
            self.roles[first] = "index"
            return others
        return kept

    def _check_beside_parts(self, real: int) -> None:
        """Other columns are left out, unless they would change what the rows mean."""
        others, column = self.having(None, "tap"), self.table[:, real]
        is_plane = self.names[real].lower() == "x"
        if is_plane and column[0] in (0, 1) and len(column) > 2 and counts(column):
            raise self.refusal("may be that of an index and values")
        if self.points and not self.having("label"):
            others = self.having(None, "tap", "value", "note")
            bits = [at for at in others if np.isin(self.table[:, at], (0, 1)).all()]
            for group in [bits] * bool(bits) + [[at] for at in others]:
                order = label_order(self.table[:, group])
                if order is not None and not counts(order):
                    raise self.refusal("has a column that may hold labels; if so, name it bits")
        for at in others if not self.points else []:
            column, parts = self.table[:, at], words(self.names[at])
            if self.roles[at] == "tap" and (column == column.round()).all():
                self.roles[at] = "index"
            elif re.search(_GROUPS, " ".join(parts)) and 1 < len(set(column)) < len(column):
                raise self.refusal("may be that of several channels; put each on a line")
            elif _may_place_taps(column.real):
                raise self.refusal(f"has a column {quote(self.names[at])} that may hold delays")

    def _order(self) -> np.ndarray:
        if labels := self.having("label"):
            for group in [labels] + [[at] for at in labels]:
                if (order := label_order(self.table[:, group])) is not None:
                    return order
            if not counts(self.table[:, labels[0]]):
                raise InputError(
                    f"its column {quote(self.names[labels[0]])} must hold each of "
                    f"{len(self.rows)} labels once, as bits or as numbers from 0"
                )
        indices = self.having("index")
        # pandas' own row numbers say nothing where the file has an index.
        named = [at for at in indices if words(self.names[at]) not in ([], ["unnamed"])]
        varying = [at for at in named if np.ptp(self.table[:, at].real)]
        for at in varying or named or indices:
            check_index(self.table[:, at], self.numbers.lines, self.names[at])
        return np.arange(len(self.rows))

    def refusal(self, cause: str) -> InputError:
        usable = [at for at in range(self.width) if self.roles[at] not in ("index", "label")]
        usable = self.having("real") + self.having("imaginary") or usable or [self.width - 1]
        first, last = (self._spell(at) for at in (usable[0], usable[min(1, len(usable) - 1)]))
        picks = f"{self.file}:{last} for one column"
        if len(usable) > 1 and "polar" not in [self.roles[at] for at in usable[:2]]:
            picks += f", or {self.file}:{first},{last} for real and imaginary parts"
        elif len(usable) > 1:
            picks = f"{self.file}:{first} for one column, or {self.file}:re,im"
        header = quote(",".join(self.names), 80)
        return InputError(f"its header {header} {cause}. To pick columns, write {picks}")

    def _spell(self, at: int) -> str:
        name = self.names[at]
        is_plain = re.fullmatch(r"[\w.-]{1,40}", name) and self.names.count(name) == 1
        return name if is_plain else str(at + 1)


def _may_place_taps(column: np.ndarray) -> bool:
    """Whether the values, if they are delays, say that taps are missing or out of order."""
    steps = np.diff(column)
    if (column == column.round()).all():
        return len(set(column)) == len(column) and not counts(column)
    return len(steps) > 1 and bool((steps > 0).all()) and not np.allclose(steps, steps[0], 1e-2, 0)


def _without_names(table: np.ndarray, cells: Table, points: bool) -> np.ndarray:
    first, width, rows, is_complex = table[:, 0], table.shape[1], cells.lines, cells.is_complex
    line = rows[0]
    if 1 in table.shape:
        return table.reshape(-1)
    if counts(first) and (len(rows) > 2 or is_complex):
        if width == 2:
            return table[:, 1]
        if width == 3 and not is_complex:
            return table[:, 1] + 1j * table[:, 2]
    if counts(first) or (is_axis(first) and table[:, 1].any()):
        raise InputError(f"line {line}: the first column may be an index or values; {_CURE}")
    if points and len(rows) > 2 and any(label_order(table[:, [at]]) is not None for at in (0, -1)):
        raise InputError(f"line {line}: a column may hold labels; add a header such as bits,re,im")
    if width == 2 and not is_complex:
        whole = (first == first.round()).all() and (np.diff(first).real > 0).all()
        if whole and len(rows) > 2 and (table[:, 1] != table[:, 1].round()).any():
            check_index(first, rows)
        return first + 1j * table[:, 1]
    if not is_complex and (width == 3 or len(rows) == 2):
        raise InputError(
            f"line {line}: {len(rows)} rows of {width} real numbers may be one vector or several; "
            "for one, use the columns re,im; for several, write complex numbers such as 0.5+0j"
        )
    return table
