"""One number, as people and programs spell it."""

import re

SIZE = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?"
IMAGINARY = rf"(?:(?:{SIZE}\*?(?:1(?=[ij]))?)?[ij]|[ij]\*?{SIZE})"
SPACED = re.compile(rf"(?<=[0-9.]) *([+-]) +(?={IMAGINARY})", re.I)
MISSING = re.compile(r"[+-]?(nan|inf(inity)?|n/?a|null|none|-+|\?+|#\w.*)", re.I)
COMMENT = re.compile(r"#(?!N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|##+$)|(?<![0-9])%|//")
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


def without_code(line: str) -> str:
    """Drop what Python and MATLAB print around numbers: `h = np.array(`, `dtype=uint8`."""
    line = re.sub(r"\bnp\.(?:float|complex|u?int)[0-9]+\(([^()]*)\)", r"\1", line)
    line = re.sub(r", *dtype=[\w.]+(?=\))", "", line)
    return re.sub(r"^\s*\w+\s*=\s*(?:np\.)?(?:array)?(?=[\[(])|^\s*array(?=\()", "", line)


def quote(text: str, most: int = 40) -> str:
    text = text.strip()
    return repr(text if len(text) <= most else text[: most - 3] + "...")
