"""Streams of complex samples: SigMF, GNU Radio's raw complex64, `.npy` and `.mat`."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.arrays import is_iq, read_array, split_variable
from torchdfe.io.formats import refuse_known_format
from torchdfe.io.npy_stream import Append, npy_stream
from torchdfe.limits import MAX_ARRAY_VALUES
from torchdfe.modem.sigmf_files import sigmf_stretches
from torchdfe.modem.stretch import Read, Stretch, from_parts, in_sequence

_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
_RAW = (".cf32", ".fc32", ".c64", ".cfile", ".raw", ".iq", ".dat", ".bin", "")
_USUAL = ("samples", "y", "rx", "iq")

log = logging.getLogger("torchdfe")


class Recording(NamedTuple):
    path: Path
    size: int
    read: Read
    is_raw: bool = False  #: whether the file leaves its format unsaid

    def chunks(self, count: int) -> Iterator[np.ndarray]:
        for start in range(0, self.size, count):
            samples = self.read(start, min(count, self.size - start))
            if self.is_raw and _is_misread(samples):
                raise InputError(
                    f"{self.path} does not look like raw complex64. It probably holds integer I/Q "
                    "(int16, int8 or uint8), or else doubles. Name it .sigmf-data, beside a "
                    ".sigmf-meta whose core:datatype says which (ci16_le, ci8, cu8, cf64_le); or "
                    "save it as an N×2 .npy array"
                )
            if not np.isfinite(samples).all():
                at = start + np.flatnonzero(~np.isfinite(samples))[0]
                raise InputError(f"{self.path}: sample {at:,} is NaN or infinite")
            yield samples


def _is_misread(samples: np.ndarray) -> bool:
    """Other bytes, taken for floats, have exponents from all over the range."""
    exponents = samples.view("<u4") >> 23 & 255
    exponents = exponents[samples.view("<u4") << 1 != 0]
    huge, tiny = ((exponents > 227) & (exponents < 255)).sum(), (exponents < 27).sum()
    # A filter's tail has tiny values too, so they count only beside NaN.
    return bool(huge + tiny * (exponents == 255).any() > 0.02 * len(exponents))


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
    if path.suffix.lower() not in (*_SIGMF, ".npy", ".npz", ".mat") and path.is_file():
        refuse_known_format(path)
    kind = _format(path)
    if kind == "sigmf":
        stretches = sigmf_stretches(path, variable)
        return Recording(path, sum(x.size for x in stretches), in_sequence(stretches))
    if kind == "raw":
        size, rest = divmod(path.stat().st_size, 8)
        if variable:
            raise InputError(f"{path} holds only samples; leave out :{variable}")
        if rest:
            log.warning("%s ends %d bytes into a complex64 sample, which is left out", path, rest)
        return Recording(path, size, Stretch(path, 0, size, np.dtype("<c8")).read, is_raw=True)
    array = read_array(path, variable, _USUAL, np.inf if kind == ".npy" else MAX_ARRAY_VALUES)
    if is_iq(array):
        return Recording(path, len(array), _iq_reader(path, array))
    if array.size != max(array.shape, default=1):
        raise InputError(
            f"{path} has shape {list(array.shape)}; expected a vector of samples, or I and Q as "
            "two real columns"
        )
    if isinstance(array, np.memmap):
        return Recording(
            path, array.size, Stretch(path, array.offset, array.size, array.dtype).read
        )
    return Recording(
        path, array.size, lambda start, count: array.reshape(-1)[start : start + count]
    )


def _iq_reader(path: Path, array: np.ndarray) -> Read:
    if not isinstance(array, np.memmap):
        return lambda start, count: from_parts(*array[start : start + count].T)
    if array.flags.c_contiguous:
        return Stretch(path, array.offset, len(array), array.dtype, parts=2).read
    read = Stretch(path, array.offset, array.size, array.dtype).read  # all of I, then all of Q
    return lambda start, count: from_parts(read(start, count), read(len(array) + start, count))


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
