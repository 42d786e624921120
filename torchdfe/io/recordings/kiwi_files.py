"""KiwiSDR's I/Q WAV: chunks of 16-bit samples take turns with chunks of GPS time."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.recordings.sample_span import Read

_HEADER = struct.Struct("<4s4x4s4sIHHI6xH4s")
_FIRST_CHUNK = _HEADER.size - 4
_MARKED = 1 << 16  # samples between the places that are remembered

log = logging.getLogger("torchdfe")


def is_kiwi(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_HEADER.size)
    return start[:4] + start[8:16] + start[_FIRST_CHUNK:] == b"RIFFWAVEfmt kiwi"


def open_kiwi(path: Path) -> tuple[int, Read, int, int]:
    """Return the number of samples, a reader of their columns, the channels and the rate."""
    with path.open("rb") as file:
        *_, kind, channels, rate, bits, _ = _HEADER.unpack(file.read(_HEADER.size))
        if (kind, bits) != (1, 16) or channels not in (1, 2):
            raise InputError(f"{path} is damaged: a KiwiSDR writes one or two channels of 16 bits")
        width, size, marks, end = 2 * channels, 0, list[tuple[int, int]](), 0
        for offset, length in _data_chunks(file, _FIRST_CHUNK):
            while len(marks) * _MARKED < size + length // width:
                marks.append((offset - 8, size))
            size, end = size + length // width, offset + length
    if size and (left := path.stat().st_size - end):
        log.warning("%s is cut off or damaged: its last %d bytes are left out", path, left)

    def read(start: int, count: int) -> np.ndarray:
        (first, at), pieces = marks[start // _MARKED], []
        with path.open("rb") as file:
            for _, length in _data_chunks(file, first):
                if at >= start + count:
                    break
                if at + length // width > start:
                    pieces.append(file.read(length // width * width)[max(start - at, 0) * width :])
                at += length // width
        return np.frombuffer(b"".join(pieces), "<i2").reshape(-1, channels)[:count] / 2.0**15

    return size, read, channels, rate


def _data_chunks(file: BinaryIO, offset: int) -> Iterator[tuple[int, int]]:
    """Yield where each `data` chunk's bytes begin, with the file there, and how many it has."""
    end = file.seek(0, 2)
    while file.seek(offset) + 8 <= end:
        name, length = struct.unpack("<4sI", file.read(8))
        if not name.strip().isalnum():
            return
        if name == b"data":
            yield offset + 8, min(length, end - offset - 8)
        offset += 8 + length + length % 2
