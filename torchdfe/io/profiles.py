"""Files of channels that change: a delay and power profile, or a response over time."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import is_array_file, read_array, split_variable
from torchdfe.io.cells import without_notes
from torchdfe.io.column_names import are_units, words
from torchdfe.io.formats import read_numbers_text
from torchdfe.io.headers import delimiter, names
from torchdfe.io.number_rows import read_rows
from torchdfe.io.text import plain
from torchdfe.io.text_vectors import parse_vectors

_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_IN_SYMBOLS = {"symbol", "symbols", "t", "ui"}
# The first that has one of a name's words is the column's.
_COLUMNS = {
    "rician_k": {"rician", "rice"},
    "delay": {"delay", "delays", "tau"},
    "power": {"power", "powers", "pdp", "db"},
    "number": {"path", "tap", "no", "number", "index", "unnamed"},
}
_PLAIN_WORDS = {"path", "tap", "relative", "average", "mean", "excess", "in"}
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
    with contextlib.suppress(InputError):
        parse_vectors("\n".join(lines))
        return None  # taps, under a title or beside columns with those words
    fields, below = names(lines[at]), names("".join(lines[at + 1 : at + 2]))
    if are_units(below) and len(below) == len(fields):
        merged = (f"{name}_{unit}" for name, unit in zip(fields, below, strict=True))
        lines[at : at + 2] = "", (delimiter(lines[at]) or " ").join(merged)
    text = "\n".join(lines)
    try:
        header, rows = read_rows(without_notes(text) or text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not {"delay", "power"} <= set(map(_kind, header)):
        raise InputError(f"{path}: its header and its lines have different columns; {_FORM}")
    kinds = [_kind(name) for name in header]
    table = np.array([row.values for row in rows])
    for name, kind in zip(header, kinds, strict=True):
        if kind is None or kinds.count(kind) > 1:
            raise InputError(f"{path}: the column {name!r} has no clear meaning; {_FORM}")
    if table.imag.any():
        raise InputError(f"{path}: a profile's delays and powers are real numbers")
    columns = {
        kind: (set(words(name)), x)
        for kind, name, x in zip(kinds, header, table.real.T, strict=True)
    }
    units, delays = columns["delay"]
    units -= _COLUMNS["delay"] | _PLAIN_WORDS | _IN_SYMBOLS
    if len(units) > 1 or not units <= _SECONDS.keys():
        raise InputError(
            f"{path}: the delays' unit {' '.join(sorted(units))!r} is unknown; {_FORM}"
        )
    units_of_power, powers = columns["power"]
    if not units_of_power & {"db", "dbm", "dbw"}:
        if (powers <= 0).any():
            raise InputError(
                f"{path}: a power is not positive; if they are in dB, name the column power_db"
            )
        powers = 10 * np.log10(powers)
    units_of_k, factors = columns.get("rician_k", (set(), None))
    if factors is not None and "db" in units_of_k:
        factors = 10 ** (factors / 10)
    return Profile(delays * _SECONDS[min(units)] if units else delays, bool(units), powers, factors)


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
