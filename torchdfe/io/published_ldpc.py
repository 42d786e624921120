"""Reads others' error rates, for `reproduce ldpc`."""

from pathlib import Path
from typing import NamedTuple

from torchdfe.errors import InputError, squash
from torchdfe.io.spelling import cell_value, quote
from torchdfe.io.tables import read_table
from torchdfe.io.text import naming, read_text
from torchdfe.io.tokenizer import tokenize

_REQUIRED = ("modulation", "equalizer", "ebn0_db", "ber")
_RANGES = {"ebn0_db": (-200, 200), "ber": (0, 1), "turbo_iteration": (0, 1000)}


class Published(NamedTuple):
    modulation: str  #: squashed, as in `16qam`
    equalizer: str
    study: str
    iteration: float | None
    ebn0_db: float
    ber: float


def read_published(path: Path) -> list[Published]:
    """Read the required columns, and `turbo_iteration` and `study` if there are such."""
    text = read_text(path)
    with naming(path):
        table = read_table(tokenize(text))
    header = [squash(name) for name in table.names]
    if any(header.count(squash(name)) != 1 for name in _REQUIRED):
        raise InputError(f"{path} must be a table with one column each of {', '.join(_REQUIRED)}")
    points = []
    for line, cells in table.rows:
        row = dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))
        with naming(f"{path}: line {line}"):
            ebn0_db, ber = _number(row, "ebn0_db"), _number(row, "ber")
            iteration = _number(row, "turbo_iteration") if "turboiteration" in row else None
            if not (row["modulation"] and row["equalizer"]):
                raise InputError("the modulation or the equalizer has no name")
        names = squash(row["modulation"]), row["equalizer"], row.get("study", "")
        points.append(Published(*names, iteration, ebn0_db, ber))
    return points


def _number(row: dict[str, str], name: str) -> float:
    text, (low, high) = row[squash(name)], _RANGES[name]
    value = cell_value(text)
    if value is None or value.imag or not low <= value.real <= high:
        raise InputError(f"{name} must be a number from {low} to {high}, got {quote(text)}")
    return value.real
