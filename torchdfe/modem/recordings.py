"""Streams of complex samples: SigMF, GNU Radio's raw complex64, `.npy` and `.mat`."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.arrays import read_array, split_variable
from torchdfe.io.npy_stream import Append, npy_stream
from torchdfe.limits import MAX_ARRAY_VALUES

_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
_RAW = (".cf32", ".fc32", ".c64", ".cfile", ".raw", ".iq", ".dat", ".bin", "")
_USUAL = ("samples", "y", "rx", "iq")

log = logging.getLogger("torchdfe")


class Recording(NamedTuple):
    path: Path
    size: int
    read: Callable[[int, int], np.ndarray]  #: of the first sample and their number

    def chunks(self, count: int) -> Iterator[np.ndarray]:
        for start in range(0, self.size, count):
            samples = self.read(start, min(count, self.size - start))
            if not np.isfinite(samples).all():
                at = start + np.flatnonzero(~np.isfinite(samples))[0]
                raise InputError(f"{self.path}: sample {at:,} is NaN or infinite")
            yield samples


def _format(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in (*_SIGMF, *_RAW, ".npy", ".npz", ".mat"):
        raise InputError(
            f"{path}: the suffix names no known format; use .sigmf-meta, .cf32 (raw complex64), "
            ".npy or .mat"
        )
    return "sigmf" if suffix in _SIGMF else "raw" if suffix in _RAW else suffix


def files_of(path: Path) -> list[Path]:
    """Return the files that make up the recording `path`."""
    return [path.with_suffix(part) for part in _SIGMF[:2]] if _format(path) == "sigmf" else [path]


def open_recording(source: str) -> Recording:
    path, variable = split_variable(source)
    kind = _format(path)
    if kind == "sigmf":
        return _open_sigmf(path)
    if kind == "raw":
        size, rest = divmod(path.stat().st_size, 8)
        if rest:
            log.warning("%s ends %d bytes into a complex64 sample, which is left out", path, rest)
        return _on_disk(path, size, np.dtype("<c8"), 0)
    array = read_array(path, variable, _USUAL, np.inf if kind == ".npy" else MAX_ARRAY_VALUES)
    if array.size != max(array.shape, default=1):
        raise InputError(f"{path} has shape {list(array.shape)}; expected a vector of samples")
    if isinstance(array, np.memmap):  # read, not mapped, so that no page stays in memory
        return _on_disk(path, array.size, array.dtype, array.offset)
    return Recording(
        path, array.size, lambda start, count: array.reshape(-1)[start : start + count]
    )


def _on_disk(path: Path, size: int, dtype: np.dtype, offset: int) -> Recording:
    def read(start: int, count: int) -> np.ndarray:
        return np.fromfile(path, dtype, count, offset=offset + start * dtype.itemsize)

    return Recording(path, size, read)


def _open_sigmf(path: Path) -> Recording:
    import sigmf

    path.open("rb").close()  # so that a missing file is reported as that
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = sigmf.fromfile(path, skip_checksum=True)
        channels, size = file.num_channels, int(file.sample_count)
        file.read_samples(0, 1)
    except Exception as error:  # the library lets the errors of JSON, tar and NumPy through
        raise InputError(f"{path} is not a whole SigMF recording ({error})") from None
    if channels != 1:
        raise InputError(f"{path} has {channels} channels; decode takes one")
    return Recording(path, size, file.read_samples)


@contextmanager
def write_recording(path: Path, description: str) -> Iterator[Append]:
    """Yield a function that appends samples. The file appears when the block ends."""
    kind = _format(path)
    if kind == ".npz" or path.suffix.lower() == ".sigmf":
        raise InputError(f"{path}: archives are read but not written; use .sigmf-meta or .npy")
    if kind == ".npy":
        with npy_stream(path, np.complex64) as append:
            yield append
        return
    with ExitStack() as files:
        if kind == "sigmf":
            meta, path = files_of(path)
            meta = files.enter_context(atomic_path(meta))
        scratch = files.enter_context(atomic_path(path))
        with scratch.open("wb") as file:

            def write(samples: np.ndarray) -> None:
                if kind == ".mat" and file.tell() // 8 + len(samples) > MAX_ARRAY_VALUES:
                    raise InputError(
                        f"{path}: .mat is limited to {MAX_ARRAY_VALUES:,} samples; use .sigmf-meta"
                    )
                file.write(samples.astype("<c8").tobytes())

            yield write
        if kind == "sigmf":
            meta.write_text(_sigmf_metadata(scratch, description), encoding="utf-8")
        elif kind == ".mat":
            from scipy.io import savemat

            savemat(scratch, {"samples": np.fromfile(scratch, "<c8")}, False, oned_as="column")


def _sigmf_metadata(data: Path, description: str) -> Any:
    import sigmf

    fields = {"datatype": "cf32_le", "description": description, "recorder": "torchdfe"}
    file = sigmf.SigMFFile(data_file=data, global_info={f"core:{k}": x for k, x in fields.items()})
    file.get_global_info().pop("core:dataset", None)  # it would name the scratch file
    file.add_capture(0)
    file.validate()
    return file.dumps()
