"""Files of channels that change: a delay and power profile, or a response over time."""

import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import is_array_file, read_array, split_variable
from torchdfe.io.cells import note_left_out, without_notes
from torchdfe.io.column_names import are_units, roles, words
from torchdfe.io.formats import read_numbers_text
from torchdfe.io.headers import delimiter, names
from torchdfe.io.labels import counts
from torchdfe.io.number_rows import read_rows
from torchdfe.io.text import plain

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
_MOST_ABOVE = 100  # lines before the header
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
    lines = plain(read_numbers_text(path)).split("\n")
    named = (set(map(_kind, names(line))) for line in lines[:_MOST_ABOVE])
    at = next((at for at, kinds in enumerate(named) if {"delay", "power"} <= kinds), None)
    if at is None:
        return None
    if _holds_taps("\n".join(lines)):
        return None
    fields, below = names(lines[at]), names("".join(lines[at + 1 : at + 2]))
    if are_units(below) and len(below) == len(fields):
        merged = (f"{name}_{unit}" for name, unit in zip(fields, below, strict=True))
        lines[at : at + 2] = "", (delimiter(lines[at]) or " ").join(merged)
    text = "\n".join(lines)
    try:
        numbers = without_notes(text)
        header, rows = read_rows(numbers.text if numbers else text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not {"delay", "power"} <= set(map(_kind, header)):
        raise InputError(f"{path}: its header and its lines have different columns; {_FORM}")
    kinds = [_kind(name) for name in header]
    table = np.array([row.values for row in rows])
    for name, kind, column in zip(header, kinds, table.T, strict=True):
        if kind is None or kinds.count(kind) > 1 or (kind == "number" and not counts(column)):
            raise InputError(f"{path}: the column {name!r} has no clear meaning; {_FORM}")
        if unknown := _unknown_words(name, kind):
            cure = "; a loss of 6 dB is a power_db of -6" * (kind == "power")
            raise InputError(
                f"{path}: {unknown!r} in the column {name!r} is unknown; {_FORM}{cure}"
            )
    if table.imag.any():
        raise InputError(f"{path}: a profile's delays and powers are real numbers")
    columns = {
        kind: (set(words(name)), x)
        for kind, name, x in zip(kinds, header, table.real.T, strict=True)
    }
    units, delays = columns["delay"]
    if len(units & {*_SECONDS, *_IN_SYMBOLS}) > 1:
        raise InputError(f"{path}: the delays have more than one unit; {_FORM}")
    units &= _SECONDS.keys()
    units_of_power, powers = columns["power"]
    if not units_of_power & _IN_DB:
        if (powers <= 0).any():
            raise InputError(
                f"{path}: a power is not positive; if they are in dB, name the column power_db"
            )
        powers = 10 * np.log10(powers)
    units_of_k, factors = columns.get("rician_k", (set(), None))
    if factors is not None and "db" in units_of_k:
        factors = 10 ** (factors / 10)
    note_left_out(path, numbers.left_out if numbers else [])
    return Profile(delays * _SECONDS[min(units)] if units else delays, bool(units), powers, factors)


def _holds_taps(text: str) -> bool:
    """Whether the words delay and power are only in a title, or beside the taps' own columns."""
    try:
        numbers = without_notes(text)
        header, rows = read_rows(numbers.text if numbers else text)
    except InputError:
        return False
    if header:
        return "real" in roles(header) or not {"delay", "power"} <= set(map(_kind, header))
    return len(rows[0].values) == 1 or len(rows) == 1 or any(row.is_complex for row in rows)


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
