"""What `torchdfe transmit` sends: a file's bytes, or bits."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import SUFFIXES, read_array, split_variable
from torchdfe.io.text import plain, read_text


def byte_chunks(path: Path, count: int) -> Iterator[np.ndarray]:
    """Yield the file's bits, most significant first, `count` at a time: a multiple of 8."""
    with path.open("rb") as file:
        while data := file.read(count // 8):
            yield np.unpackbits(np.frombuffer(data, np.uint8))


def bit_chunks(source: str, count: int) -> Iterator[np.ndarray]:
    """Yield the zeros and ones of an array or a text file, `count` at a time."""
    path, variable = split_variable(source)
    if path.suffix.lower() in SUFFIXES:
        bits = read_array(path, variable, ["bits"]).reshape(-1)
    else:
        text = re.sub(r"#(?![A-Z]).*", "", plain(read_text(path)))  # but not #N/A
        text = re.sub(r"\b([01])\.0+(?:[eE][+-]?0+)?\b", r"\1", text)  # as savetxt writes them
        if wrong := re.search(r"[^01\s,;\[\]\"]|(?:^|[,;])[,;](?= *[01])", text, re.MULTILINE):
            line = text.count("\n", 0, wrong.start()) + 1
            raise InputError(f"{path}: line {line}: {wrong[0]!r} is not a bit")
        bits = np.frombuffer(re.sub(r"[^01]", "", text).encode(), np.uint8) - ord("0")
    for start in range(0, len(bits), count):
        chunk = bits[start : start + count]
        if not np.isin(chunk, (0, 1)).all():
            raise InputError(f"{path} holds values other than 0 and 1")
        yield chunk.real.astype(np.uint8)
