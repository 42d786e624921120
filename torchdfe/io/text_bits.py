"""Reads zeros and ones from text."""

import re

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.column_names import find_columns, is_numbering, role, roles
from torchdfe.io.headers import value_places
from torchdfe.io.spelling import quote
from torchdfe.io.tables import Table, read_table
from torchdfe.io.tokenizer import tokenize

_DECIMALS = r"(?<![\w.,])([01])(?:[.,]0*(?:[eE][+-]?0+)?|[eE][+-]?0+)(?![\w.,])"  # of a lone bit
_is_bits = re.compile(rf"[01]+|{_DECIMALS}").fullmatch


def parse_bits(text: str, selector: str | None = None, file: str = "file.csv") -> np.ndarray:
    """Return the bits in reading order. `selector` picks columns, and messages name `file`."""
    if selector or not re.fullmatch(r"\s*[01][01\s]*", text):  # plain bits may be millions
        text = _values(text, selector, file)
    return np.frombuffer(re.sub(r"[^01]", "", text).encode(), np.uint8) - ord("0")


def _values(text: str, selector: str | None, file: str) -> str:
    """Return the cells that hold the bits, without their decimals."""
    tokens = tokenize(re.sub(r"(?i)\btrue\b", "1", re.sub(r"(?i)\bfalse\b", "0", text)), _is_bits)
    table = read_table(tokens, bool(selector), value_places(tokens.records, _is_bits))
    for line, cells in tokens.records[: tokens.records.index(table.rows[0])]:
        if re.fullmatch("[01OolI]+|.?[01]{3,}.*", cells[0]):
            raise InputError(f"line {line}: {quote(cells[0])} is not a bit")
    are_floats = all("." in x for x in table.column(0)[1:])
    if table.starts_by_counting() and (table.width > 2 or are_floats):
        table = Table(table.rows[0].cells, table.rows[1:])
    if selector or len(table.names) > 1:
        table = table.only(_bit_columns(table, selector, file))

    rows = "\n".join("\t".join(x or "_" for x in row.cells) for row in table.rows)

    def refuse(pattern: str, cause: str) -> None:
        if wrong := re.search(pattern, rows):
            line = table.rows[rows.count("\n", 0, wrong.start())].line
            raise InputError(f"line {line}: {cause.format(wrong[0])}")

    if tokens.mark == "," or not all("," in cell for cell in set(rows.split())):
        comma = "\t" if tokens.mark == "," else ","
        refuse(
            rf"(?<![0-9])[01]{comma}00+(?![0-9])",
            "it may hold one bit with a decimal comma, or several bits; save them without "
            "decimals, or with spaces between them",
        )
    rows = re.sub(_DECIMALS, r"\1", rows)
    refuse(r"(?<!\S)_(?!\S)", "an empty cell is not a bit")
    refuse(r"[^01\s,;\[\]()\"']", "{!r} is not a bit")
    return rows


def _bit_columns(table: Table, selector: str | None, file: str) -> list[int]:
    if selector:
        return find_columns(table.names or [""] * table.width, selector)
    kept = [at for at, kind in enumerate(roles(table.names)) if kind not in ("index", "note")]
    left = [table.names[at] for at in kept]
    is_word = is_numbering(left) or all(re.fullmatch(r"(?i)b(it)?s?[ _]?\d+", x) for x in left)
    if len(kept) != 1 and not (kept and is_word):
        bits = [name for name in left if role(name) == "label"] or ["2"]
        raise InputError(
            f"its header {quote(','.join(table.names), 80)} does not say which column holds the "
            f"bits; pick it, as in {file}:{bits[0]}"
        )
    return kept
