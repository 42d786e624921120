"""Files of channels that change: a delay and power profile, or a response over time."""

import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import is_array_file, read_array, split_variable
from torchdfe.io.column_names import roles, words
from torchdfe.io.formats import read_numbers_text
from torchdfe.io.labels import counts
from torchdfe.io.tables import Table, note_left_out, read_table
from torchdfe.io.text import naming
from torchdfe.io.tokenizer import tokenize

_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_IN_SYMBOLS = {"symbol", "symbols", "t", "ui"}
# The first that has one of a name's words is the column's.
_COLUMNS = {
    "rician_k": {"rician", "rice"},
    "delay": {"delay", "delays", "tau"},
    "power": {"power", "powers", "pdp", "db"},
    "number": {"path", "tap", "no", "number", "index", "unnamed"},
}
_PLAIN_WORDS = {"path", "tap", "relative", "rel", "average", "avg", "mean", "excess", "in", "of"}
_IN_DB = {"db", "dbm", "dbw", "dbc", "dbr"}
# The further words that a column's name may have. Any other could turn its meaning round.
_ALLOWED = {
    "rician_k": {"k", "factor", "kfactor", "db", "lin", "linear"},
    "delay": {"time", *_SECONDS, *_IN_SYMBOLS},
    "power": {"normalized", "normalised", "lin", "linear", "w", "mw", *_IN_DB},
    "number": {"nr", "num", "id", "idx"},
}
# In dB these are the same as a power.
_LEVELS = {"gain", "gains", "level", "amplitude", "magnitude", "mag", "strength", "p"}
_FORM = "a profile has the columns delay (or delay_us, delay_ms, …) and power_db (or power)"


class Profile(NamedTuple):
    """A value for each path."""

    delays: np.ndarray
    in_seconds: bool  #: or else in symbols
    powers_db: np.ndarray
    rician_k: np.ndarray | None


def read_profile(spec: str) -> Profile | None:
    """Read a text file whose header names delays and powers. Return None for any other file."""
    path, selector = split_variable(spec)
    if selector or is_array_file(path):
        return None
    text = read_numbers_text(path)
    with naming(path):
        tokens = tokenize(text)
        above = *tokens.lines[:100], *tokens.comments.values()
        if not any(_names_profile(re.split(r"[\s,;]", line)) for line in above):
            return None
        table = read_table(tokens)
        numbers = table.without_notes()
        if not table.names and min(numbers.width, len(table.rows)) > 1 and not table.is_complex:
            raise InputError(f"its header and its lines have different columns; {_FORM}")
        if "real" in roles(numbers.names) or not _names_profile(table.names):
            return None  # the words are in a title, or beside the taps' own columns
        profile = _profile(numbers if _names_profile(numbers.names) else table)
    note_left_out(path, [x for x in table.names if x not in numbers.names])
    return profile


def _names_profile(names: list[str]) -> bool:
    return {"delay", "power"} <= set(map(_kind, names))


def _profile(table: Table) -> Profile:
    kinds, values, columns = [_kind(name) for name in table.names], table.values(), {}
    for name, kind, column in zip(table.names, kinds, values.T, strict=True):
        if kind is None or kinds.count(kind) > 1 or (kind == "number" and not counts(column)):
            raise InputError(f"the column {name!r} has no clear meaning; {_FORM}")
        if unknown := _unknown_words(name, kind):
            cure = "; a loss of 6 dB is a power_db of -6" * (kind == "power")
            raise InputError(f"{unknown!r} in the column {name!r} is unknown; {_FORM}{cure}")
        columns[kind] = set(words(name)), column.real
    if values.imag.any():
        raise InputError("a profile's delays and powers are real numbers")
    units, delays = columns["delay"]
    if len(units & {*_SECONDS, *_IN_SYMBOLS}) > 1:
        raise InputError(f"the delays have more than one unit; {_FORM}")
    units &= _SECONDS.keys()
    units_of_power, powers = columns["power"]
    if not units_of_power & _IN_DB:
        if (powers <= 0).any():
            raise InputError("a power is not positive; if they are in dB, name the column power_db")
        powers = 10 * np.log10(powers)
    units_of_k, factors = columns.get("rician_k", (set(), None))
    if factors is not None and "db" in units_of_k:
        factors = 10 ** (factors / 10)
    return Profile(delays * _SECONDS[min(units)] if units else delays, bool(units), powers, factors)


def _unknown_words(name: str, kind: str) -> str:
    parts, known = words(name), _COLUMNS[kind] | _ALLOWED[kind] | _PLAIN_WORDS
    if kind == "power" and _IN_DB & set(parts):
        known |= _LEVELS
    return " ".join(word for word in parts if word not in known)


def _kind(name: str) -> str | None:
    parts = set(words(name) or ["index"])
    if re.fullmatch(r"k(.?factor)?(.?\(?db\)?)?", name, re.IGNORECASE) and name.lower() != "k":
        return "rician_k"
    return next((kind for kind, known in _COLUMNS.items() if parts & known), None)


def read_snapshots(spec: str) -> np.ndarray:
    """Read taps [time, L] or [branches, time, L] from an array file."""
    path, selector = split_variable(spec)
    if not is_array_file(path):
        raise InputError(f"{path}: a response over time must be a .npy, .npz or .mat file")
    array = read_array(path, selector, ("h", "taps", "channel", "cir", "response"))
    if not np.isfinite(array).all():
        raise InputError(f"{path} contains NaN or infinite values")
    return np.array(array, dtype=np.complex128, order="C")
