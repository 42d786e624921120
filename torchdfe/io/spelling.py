"""One number, as people and programs spell it."""

import cmath
import re

SIZE = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?"
IMAGINARY = rf"(?:(?:{SIZE}\*?(?:1(?=[ij]))?)?[ij]|[ij]\*?{SIZE})"
BRACKETED = re.compile(rf"\({SIZE}\)", re.I)  #: as a spreadsheet may write a negative number
MISSING = re.compile(r"[+-]?(nan|inf(inity)?|n/?a|null|none|-+|\?+|#\w.*)", re.I)
MAX_FIELD = 120
_NUMBER = re.compile(rf"(?:([+-]?{SIZE})(?=[+-]|$))?(?:([+-]{{0,2}})({IMAGINARY}))?", re.I)


def parse_number(text: str) -> complex | None:
    """Read `0.5`, `0.5-0.2j`, `0.5+0.2i` or `0.5+j0.2`; return None for anything else."""
    match = _NUMBER.fullmatch(text) if 0 < len(text) <= MAX_FIELD else None
    if not match:
        return None
    real, sign, imaginary = (part or "" for part in match.groups())
    size = re.sub(r"\*1[ij]|[ij*]", "", imaginary.lower()) or ("1" if imaginary else "0")
    parts = (float(part.lower().replace("d", "e")) for part in (real or "0", size))
    return complex(next(parts), next(parts) * (-1 if sign.count("-") == 1 else 1))


def cell_value(cell: str) -> complex | None:
    """Return the finite number in a table's cell, where a comma is a decimal one; or None."""
    if BRACKETED.fullmatch(cell):
        return None
    value = parse_number(cell.removeprefix("=").strip(" ()[]'\"").replace(",", "."))
    return value if value is not None and cmath.isfinite(value) else None


def is_number(cell: str) -> bool:
    """A lone i or j is a name."""
    return not cell.isalpha() and cell_value(cell) is not None


def quote(text: str, most: int = 40) -> str:
    text = text.strip()
    return repr(text if len(text) <= most else text[: most - 3] + "...")
