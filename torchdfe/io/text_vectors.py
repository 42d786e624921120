"""Decides what the columns of a text file mean."""

import re

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.number_rows import Row, read_rows

_ROLES = {
    "polar": r"mag(nitude)?|abs|phase|angle|arg|db|deg(rees)?|rad(ians)?",
    "real": r"re|real|i|inphase|x",
    "imaginary": r"im|imag|imaginary|q|quadrature|y",
    "index": r"k|n|l|idx|index|no|number|lag|delay|sample|label|cursor|unnamed|t|time|^$",
}
_CURE = "name the columns in a header, such as re,im or k,h"


def parse_vectors(text: str) -> np.ndarray:
    """Return one complex vector [n], or one for each line [C, n]."""
    header, rows = read_rows(text)
    width = len(rows[0].values)
    for row in rows:
        if len(row.values) != width:
            raise InputError(
                f"line {row.line} has {len(row.values)} values, but line {rows[0].line} has {width}"
            )
    table = np.array([row.values for row in rows], dtype=np.complex128)
    roles = [_role(name) for name in header] if len(header) == width else []
    if "polar" in roles and not {"real", "imaginary"} <= set(roles):
        raise InputError("its header names magnitudes, phases or dB; give real and imaginary parts")
    named = {_role(name) for name in header if name.isalpha()}
    if len(header) > width and all(name.isalpha() for name in header) and named - {None}:
        raise InputError(f"line {rows[0].line} has fewer values than the header {','.join(header)}")
    if roles == ["index"] and len(rows) > 2 and (np.diff(table[:, 0]) == 1).all():
        raise InputError(f"its only column, {header[0]}, is an index; add the values")
    if width == 1:
        return table[:, 0]
    is_complex = any(row.is_complex for row in rows)
    if roles.count("real") == roles.count("imaginary") == 1 and not is_complex:
        if "index" in roles:
            _check_index(table[:, roles.index("index")], rows)
        return table[:, roles.index("real")] + 1j * table[:, roles.index("imaginary")]
    if width == 2 and roles.count("index") == 1:
        _check_index(table[:, roles.index("index")], rows)
        return table[:, 1 - roles.index("index")]
    return table[0] if len(rows) == 1 else _without_names(table, rows, is_complex, bool(roles))


def _role(name: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", name.replace("in-phase", "inphase")) or [""]
    for role, pattern in _ROLES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            # h[k] and h(n) are values, not the index.
            return None if role == "index" and (words[0] == "h" or name.isdigit()) else role
    return None


def _without_names(table: np.ndarray, rows: list[Row], is_complex: bool, named: bool) -> np.ndarray:
    first, width, line = table[:, 0], table.shape[1], rows[0].line
    steps = np.diff(first)
    counts = bool((steps == 1).all() and first[0] == round(first[0].real))
    if counts and (len(rows) > 2 or is_complex or named):
        if width == 2:
            return table[:, 1]
        if width == 3 and not is_complex:
            return table[:, 1] + 1j * table[:, 2]
    is_axis = len(rows) > 3 and steps[0].real > 0 and np.allclose(steps, steps[0], 1e-3, 0)
    if counts or (is_axis and table[:, 1].any()):
        raise InputError(f"line {line}: the first column may be an index or values; {_CURE}")
    if width == 2 and not is_complex:
        whole = (first == first.round()).all() and (steps.real > 0).all()
        if whole and len(rows) > 2 and (table[:, 1] != table[:, 1].round()).any():
            _check_index(first, rows)
        return first + 1j * table[:, 1]
    if not is_complex and (width == 3 or len(rows) == 2):
        raise InputError(
            f"line {line}: {len(rows)} rows of {width} real numbers may be one vector or several; "
            "for one, use the columns re,im; for several, write complex numbers such as 0.5+0j"
        )
    return table


def _check_index(index: np.ndarray, rows: list[Row]) -> None:
    """Values are taken in the order of their lines, so an index must rise in even steps."""
    steps = np.diff(index.real)
    if not len(steps):
        return
    step = 1.0 if (index == index.round()).all() else steps[0]
    wrong = np.flatnonzero(~np.isclose(steps, step, rtol=1e-2, atol=0) | (steps <= 0))
    if len(wrong):
        at = wrong[0] + 1
        raise InputError(
            f"line {rows[at].line}: the index goes from {index[at - 1].real:g} to "
            f"{index[at].real:g}; list every value in order, zeros too"
        )
