"""Writes a `.npy` vector whose length is known only at the end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchdfe.atomic import atomic_path

Append = Callable[[np.ndarray], object]


@contextmanager
def npy_stream(path: Path, kind: type) -> Iterator[Append]:
    dtype = np.dtype(kind)
    with atomic_path(path) as scratch, scratch.open("wb") as file:

        def write_header(count: int) -> int:
            # NumPy pads a header so that the first axis can grow in place.
            file.seek(0)
            header = {"descr": dtype.str, "fortran_order": False, "shape": (count,)}
            np.lib.format.write_array_header_1_0(file, header)
            return file.tell()

        start = write_header(0)
        yield lambda values: file.write(values.astype(dtype).tobytes())
        write_header((file.tell() - start) // dtype.itemsize)
