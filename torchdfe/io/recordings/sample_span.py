"""Samples that lie in a row on disk. They are read, not mapped, so that none stays in memory."""

import bisect
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

Read = Callable[[int, int], np.ndarray]  #: of the first sample and their number


class SampleSpan(NamedTuple):
    path: Path
    offset: int  #: in bytes
    size: int  #: in samples
    dtype: np.dtype
    parts: int = 1  #: 2 where I and Q take turns
    is_fixed_point: bool = False  #: whether integers stand for -1 to 1
    sample_rate: float | None = None

    def read(self, start: int, count: int) -> np.ndarray:
        offset = self.offset + start * self.parts * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, count * self.parts, offset=offset)
        if self.is_fixed_point and self.dtype.kind in "iu":
            values = values / 2.0 ** (8 * self.dtype.itemsize - 1) - (self.dtype.kind == "u")
        return values if self.parts == 1 else from_parts(values[::2], values[1::2])


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Join I and Q. Unsigned integers have their zero in the middle of their range."""
    zero = 2.0 ** (8 * real.itemsize - 1) if real.dtype.kind == "u" else 0.0
    return (np.stack([real, imaginary], 1).astype(np.float64) - zero).view(np.complex128)[:, 0]


def in_sequence(spans: list[SampleSpan]) -> Read:
    starts = [0, *itertools.accumulate(span.size for span in spans)]

    def read(start: int, count: int) -> np.ndarray:
        pieces, end = [], start + count
        while start < end:
            at = bisect.bisect_right(starts, start) - 1
            taken = min(end, starts[at + 1]) - start
            pieces.append(spans[at].read(start - starts[at], taken))
            start += taken
        return np.concatenate(pieces)

    return read


def glimpses(read: Read, size: int, count: int = 4096) -> Iterator[np.ndarray]:
    """Yield up to 256 pieces from all over a recording."""
    for start in range(0, size, max(count, size // 256)):
        yield read(start, min(count, size - start))
