"""Reads zeros and ones from text."""

import re

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.cells import find_column, read_grid
from torchdfe.io.column_names import is_numbering, role, roles, words
from torchdfe.io.headers import delimiter, is_pandas_header, names
from torchdfe.io.spelling import MISSING, quote, without_code
from torchdfe.io.text import plain

_ZEROS = r"0*(?:[eE][+-]?0+)?"


def parse_bits(text: str, selector: str | None = None, file: str = "file.csv") -> np.ndarray:
    """Return the bits in reading order. `selector` picks columns, and messages name `file`."""
    text = re.sub(r"(?i)\btrue\b", "1", re.sub(r"(?i)\bfalse\b", "0", plain(text)))
    lines = re.sub(r"(?m)#(?!N/A|[A-Z/0]+[!?]).*|^ *(?:%|//).*", "", text).split("\n")
    start = next((at for at, line in enumerate(lines) if _is_data(without_code(line))), len(lines))
    header = next((line for line in reversed(lines[:start]) if line.strip(" \t,;")), "")
    if start < len(lines) and _numbers_columns(lines, start):
        header, start = "", start + 1
    first = lines[start] if start < len(lines) else ""
    is_table = len(names(header)) > 1 and delimiter(header) == delimiter(first)
    if selector or (is_table and len(names(first)) > 1):
        text = _columns(text, selector, file)
    else:
        text = "\n" * start + "\n".join(
            without_code(x) if "=" in x or "(" in x else x for x in lines[start:]
        )
    text = re.sub(
        rf"(?<![\w.])([01])(?:\.|(?=[eE])){_ZEROS}(?![\w.])", r"\1", _without_decimal_commas(text)
    )
    if wrong := re.search(
        r"[^01\s,;\[\]()\"']|(?:^|[,;])[,;](?= *[01])|^\"\"(?=\n[01])", text, re.MULTILINE
    ):
        line = text.count("\n", 0, wrong.start()) + 1
        raise InputError(f"line {line}: {wrong[0]!r} is not a bit")
    return np.frombuffer(re.sub(r"[^01]", "", text).encode(), np.uint8) - ord("0")


def _is_data(line: str) -> bool:
    """Whether the line has bits, or what may be a mistyped one."""
    if re.match(r"\W*([01][0-9.,]*[eE][+-]?[0-9]|0[bx][0-9])", line):
        return True
    if not line.strip(" \t,;\"'") or is_pandas_header(names(line)):
        return False
    if re.search(r"(?<![\w.:/-])[01]+(?![\w:/-])", line) and len(words(line)) < 2:
        return True
    first = re.split(r"[\s,;]", line.strip(" \t,;\"'"))[0]
    return bool(
        not words(line) or MISSING.fullmatch(first) or re.fullmatch("[01OolI]+|.?[01]{3,}.*", first)
    )


def _numbers_columns(lines: list[str], start: int) -> bool:
    """Whether pandas wrote the first line, as `0,1,2`, or as `0` or `0,1` above floats."""
    first = names(lines[start])
    if first != [str(n) for n in range(len(first))]:
        return False
    below = [line for line in lines[start + 1 :] if line.strip()]
    return len(first) > 2 or (len(below) > 1 and all(x.count(".") == len(first) for x in below))


def _columns(text: str, selector: str | None, file: str) -> str:
    grid = read_grid(text)
    if grid is None or not (selector or grid.header):
        raise InputError("its lines do not fit its header")
    if selector:
        kept = [find_column(grid, name.strip()) for name in selector.split(",")]
    else:
        kept = [at for at, kind in enumerate(roles(grid.header)) if kind not in ("index", "note")]
        left = [grid.header[at] for at in kept]
        is_word = is_numbering(left) or all(re.fullmatch(r"(?i)b(it)?s?[ _]?\d+", x) for x in left)
        if len(kept) != 1 and not (kept and is_word):
            bits = [name for name in left if role(name) == "label"] or ["2"]
            raise InputError(
                f"its header {quote(','.join(grid.header), 80)} does not say which column holds "
                f"the bits; pick it, as in {file}:{bits[0]}"
            )
    lines = [""] * grid.rows[-1][0]
    for line, cells in grid.rows:
        if not all(cells[at] for at in kept):
            raise InputError(f"line {line}: a bit is missing")
        lines[line - 1] = " ".join(re.sub(r"^([01]),(?=0+$)", r"\1.", cells[at]) for at in kept)
    return "\n".join(lines)


def _without_decimal_commas(text: str) -> str:
    """Turn a spreadsheet's `1,00` into 1. `1,0` may be that too, or two bits."""
    fields = set(re.split(r'[\s;]+|","|"', text)) - {""}
    decimals = {field for field in fields if re.fullmatch(rf"[01],0{_ZEROS}", field)}
    is_long = any(len(field) > 3 for field in decimals)
    if decimals == fields and (is_long or re.search('[;"]', text)):
        return re.sub(rf"(?<=[01]),0{_ZEROS}", "", text)
    doubtful = re.search(r"(?<![0-9])[01],00+(?![0-9])", text)
    if decimals == fields and len(text.split()) > 1:
        doubtful = re.search("[01],0", text)
    if doubtful:
        line = text.count("\n", 0, doubtful.start()) + 1
        raise InputError(
            f"line {line}: {quote(doubtful[0])} may be one bit with a decimal comma, or several "
            "bits; save them without decimals, or with spaces between them"
        )
    return text
