"""What `torchdfe transmit` sends: a file's bytes, or bits."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import is_array_file, read_array, split_variable
from torchdfe.io.formats import read_numbers_text
from torchdfe.io.text import naming
from torchdfe.io.text_bits import parse_bits


def byte_chunks(path: Path, count: int, order: Literal["big", "little"]) -> Iterator[np.ndarray]:
    """Yield the file's bits, `count` at a time: a multiple of 8."""
    with path.open("rb") as file:
        while data := file.read(count // 8):
            yield np.unpackbits(np.frombuffer(data, np.uint8), bitorder=order)


def bit_chunks(source: str, count: int) -> Iterator[np.ndarray]:
    """Yield the zeros and ones of an array or a text file, `count` at a time."""
    path, variable = split_variable(source)
    if is_array_file(path):
        bits = read_array(path, variable, ["bits"]).reshape(-1)
    else:
        text = read_numbers_text(path)
        with naming(path):
            bits = parse_bits(text, variable, str(path))
    for start in range(0, len(bits), count):
        chunk = bits[start : start + count]
        if not np.isin(chunk, (0, 1)).all():
            raise InputError(f"{path} holds values other than 0 and 1")
        yield chunk.real.astype(np.uint8)
