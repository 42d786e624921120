"""Turns what Python, MATLAB, Octave and C++ print for an array into plain rows of numbers."""

import itertools
import re

from torchdfe.errors import InputError
from torchdfe.io.spelling import BRACKETED, IMAGINARY, SIZE, parse_number, quote

_CODE = re.compile(
    r"\bnp\.(?:float|complex|u?int)[0-9]+\(([^()]*)\)|, *dtype=[\w.]+(?=\))"
    r"|^[ \t]*(?:\w+ *= *(?:np\.)?(?:array)?(?=[\[(])|array(?=\())",
    re.MULTILINE,
)
_SPACED = re.compile(rf"(?<=[0-9.]) *([+-]) +(?=(?:[0-9]+,)?{IMAGINARY})", re.I)
_HALF_SPACED = re.compile(rf"(?<=[0-9.]) +(?=[+-]{IMAGINARY})", re.I)
_PAIR = re.compile(rf"\( *([+-]?{SIZE}) *, *([+-]?{SIZE}) *\)", re.I)
_NUMBERS = re.compile(r"(?=\D*[0-9])[-+0-9.,;*deij\s()\[\]'\"]+|[\s()\[\];]+", re.I)


def plain_rows(text: str) -> list[str]:
    """Return the lines, with a row on each. Those that hold words stay as they are."""
    if not re.search(r"[(\[]|[0-9.*+-] ?[ijIJ]", text):
        return text.split("\n")
    lines = _SPACED.sub(r"\1", _CODE.sub(r"\1", text)).split("\n")
    rows = {at: line for at, line in enumerate(lines) if _NUMBERS.fullmatch(line)}
    if rows:
        is_named = any(re.search(r"\w\W+\w", line) for line in lines[: min(rows)][-1:])
        rows = _by_brackets(_pairs_as_complex(rows, is_named))
    for at, row in rows.items():
        lines[at] = _joined(at, row, len(rows) == 1)
    return "\n".join(lines).split("\n")  # since rows may have shared a line


def _pairs_as_complex(rows: dict[int, str], is_named: bool) -> dict[int, str]:
    """Octave and C++ write a complex number as `(re,im)`."""
    pairs, rest = [_PAIR.findall(x) for x in rows.values()], _PAIR.sub(" ", " ".join(rows.values()))
    if not all(pairs) or re.search("[0-9],[0-9]", rest):
        return rows
    firsts = [parse_number(first) or 0 for found in pairs for first, _ in found]
    counts = len(firsts) > 2 and all(b - a == 1 for a, b in itertools.pairwise(firsts))
    if len(firsts) == len(rows) and not re.search("[0-9]", rest):
        if counts or is_named or len(rows) == 1:
            return rows  # the brackets hold a row
    elif counts and "," in rest:
        raise InputError(
            f"line {min(rows) + 1}: the pairs may be (re,im) or (index,value); put each on a "
            "line of its own, under the header re,im or k,h"
        )
    return {at: _PAIR.sub(r"\1+\2j", x).replace("++", "+") for at, x in rows.items()}


def _by_brackets(rows: dict[int, str]) -> dict[int, str]:
    """One pair of square brackets is one row, however its lines are wrapped."""
    whole, first = "\n".join(rows.values()), min(rows)
    inner = re.findall(r"\[[^\[\]]*\]", whole)
    is_nested = re.match(r"[\s(]*\[\s*\[", whole) and len(inner) > 1
    if is_nested and not re.sub(r"\[[^\[\]]*\]|[\s,;\[\]()]", "", whole):
        folded = [_unwrapped(x) for x in inner]
        if len(inner) != len(rows):
            return dict.fromkeys(rows, "") | {first: "\n".join(folded)}
        return dict(zip(rows, folded, strict=True))
    if whole.count("[") == whole.count("]") == 1 and "[" in rows[first]:
        widths = {len(re.findall(r"[^\s,;\[\]()]+", x)) for x in rows.values()}
        if widths - {0} != {2} or re.search("[ij]", whole, re.I):
            return dict.fromkeys(rows, "") | {first: _unwrapped(whole)}
        return {at: _unwrapped(x) for at, x in rows.items()}
    is_enclosed = re.compile(r"[\s(\[]*[(\[].*[)\]][\s,;]*|[\s()\[\];]+").fullmatch
    return {at: _unwrapped(x) if is_enclosed(x) else x for at, x in rows.items()}


def _unwrapped(row: str) -> str:
    row = re.sub(rf"({BRACKETED.pattern}|\([^()\s,]*j\))|[()\[\]]", r"\1", row).strip()
    return re.sub(r"[\s,;]*\n\s*", "," if "," in row else " ", row)


def _joined(at: int, row: str, is_alone: bool) -> str:
    """NumPy prints one number as `1. -0.5j`, and MATLAB reads that as two."""
    joined = _HALF_SPACED.sub("", row)
    for cell in re.split(r"[,;\t]", row) if joined != row else []:
        parts = _HALF_SPACED.sub("", cell).split()
        is_mixed = not all(re.search("[ij]", part, re.I) for part in parts)
        if parts != cell.split() and (is_mixed or (is_alone and cell == row and len(parts) == 1)):
            raise InputError(
                f"line {at + 1}: {quote(cell)} may be read in two ways; put commas between the "
                "numbers"
            )
    return joined
