"""Reads text as people, spreadsheets and Windows save it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchdfe.errors import InputError
from torchdfe.limits import MAX_TEXT_BYTES

# Digits and signs are the same in every legacy code page, so one stands for all.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict(zip("０１２３４５６７８９．＋－，", "0123456789.+-,", strict=True))
)


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file")
    with naming(path):
        return decode(data)


def decode(data: bytes) -> str:
    """Return the text, with `\\n` for every kind of line end."""
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    text = data.decode(found["encoding"] or "utf-8", errors="replace")
    if "\0" in text:
        raise InputError("it is not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def naming(file: object) -> Iterator[None]:
    """Put the file's name before a message about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def plain(text: str) -> str:
    """Replace typographic minus signs, spaces, quotes and full-width digits by those of ASCII."""
    return text.replace("\x1a", "") if text.isascii() else text.translate(_PLAIN)
