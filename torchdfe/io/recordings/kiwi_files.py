"""KiwiSDR's I/Q WAV: chunks of 16-bit samples take turns with chunks of GPS time."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.recordings.sample_span import Read, SampleSpan, in_sequence

_HEADER = struct.Struct("<4s4x4s4sIHHI6xH4s")
_FIRST_CHUNK = _HEADER.size - 4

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
        chunks, dtype = list(_data_chunks(file, _FIRST_CHUNK)), np.dtype("<i2")
    width = channels * dtype.itemsize
    spans = [SampleSpan(path, at, n // width * channels, dtype, 1, True) for at, n in chunks]
    size, read = sum(x.size for x in spans) // channels, in_sequence(spans)
    if size and (left := path.stat().st_size - sum(chunks[-1])):
        log.warning("%s is cut off or damaged: its last %d bytes are left out", path, left)

    def columns(start: int, count: int) -> np.ndarray:
        return read(start * channels, count * channels).reshape(-1, channels)

    return size, columns, channels, rate


def _data_chunks(file: BinaryIO, offset: int) -> Iterator[tuple[int, int]]:
    """Yield where each `data` chunk's bytes begin, and how many it has."""
    end = file.seek(0, 2)
    while file.seek(offset) + 8 <= end:
        name, length = struct.unpack("<4sI", file.read(8))
        if not name.strip().isalnum():
            return
        if name == b"data":
            yield offset + 8, min(length, end - offset - 8)
        offset += 8 + length + length % 2
