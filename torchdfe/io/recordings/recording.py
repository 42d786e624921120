"""Streams of samples: WAV, SigMF, raw numbers, `.npy` and `.mat`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.arrays import is_iq, read_array, split_variable
from torchdfe.io.formats import refuse_known_format
from torchdfe.io.npy_stream import Append, npy_stream
from torchdfe.io.recordings.sample_formats import RAW_SUFFIXES, SampleFormat
from torchdfe.io.recordings.sample_span import Read, SampleSpan, from_parts, in_sequence
from torchdfe.io.recordings.sigmf_files import sigmf_spans
from torchdfe.io.recordings.sound_files import SOUND_SUFFIXES, is_wav, open_sound, write_sound
from torchdfe.limits import MAX_ARRAY_VALUES

CHUNK = 1 << 18
_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
_ARRAYS = (".npy", ".npz", ".mat")
_USUAL = ("samples", "y", "rx", "iq")

log = logging.getLogger("torchdfe")


class Recording(NamedTuple):
    path: Path
    size: int
    read: Read
    is_raw: bool = False  #: whether the file leaves its format unsaid
    sample_rate: float | None = None

    @classmethod
    def of(cls, path: Path, values: np.ndarray, sample_rate: float | None = None) -> "Recording":
        return cls(path, len(values), lambda at, count: values[at : at + count], False, sample_rate)

    def chunks(
        self, count: int, watch: Callable[[float], None] | None = None, has_gaps: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield all samples. NaN is refused, unless the caller deals with gaps."""
        for start in range(0, self.size, count):
            samples = self.read(start, min(count, self.size - start))
            if watch:
                watch(start / self.size)
            if self.is_raw and _is_misread(samples):
                raise InputError(
                    f"{self.path} does not look like raw complex64. It probably holds integer I/Q "
                    "(int16, int8 or uint8), doubles or audio. Say which with --sample-format: "
                    "ci16_le, ci8, cu8, cf64_le or ri16_le"
                )
            if not (has_gaps or np.isfinite(samples).all()):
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


def _format(path: Path, sample_format: str | None = None) -> str:
    suffix = path.suffix.lower()
    if suffix in (*_SIGMF, *SOUND_SUFFIXES, *_ARRAYS):
        return "sigmf" if suffix in _SIGMF else "sound" if suffix in SOUND_SUFFIXES else suffix
    if suffix not in RAW_SUFFIXES and not sample_format:
        raise InputError(
            f"{path}: the suffix names no known format; use .wav, .sigmf-meta, .cf32 (raw "
            "complex64), .npy or .mat, or give the --sample-format of a raw file"
        )
    return "raw"


def is_sound(path: Path, is_described: bool = False) -> bool:
    """A WAV under another name is one too, unless that is `.raw` and flags describe its samples."""
    suffix = path.suffix.lower()
    is_other = suffix in (*_SIGMF, *_ARRAYS) or (suffix == ".raw" and is_described)
    return suffix in SOUND_SUFFIXES or (not is_other and path.is_file() and is_wav(path))


def files_of(path: Path) -> list[Path]:
    """Return the files that make up the recording `path`."""
    is_sigmf = path.suffix.lower() in _SIGMF
    return [path.with_suffix(part) for part in _SIGMF[:2]] if is_sigmf else [path]


def open_recording(
    source: str, sample_format: str | None = None, sample_rate: float | None = None
) -> Recording:
    """A `sample_rate` overrides the file's own."""
    path, variable = split_variable(source)
    given = SampleFormat.parse(sample_format) if sample_format else None
    if path.suffix.lower() not in (*_SIGMF, *_ARRAYS, *SOUND_SUFFIXES) and path.is_file():
        refuse_known_format(path, but="WAV")
    is_described = bool(sample_format and sample_rate)
    kind = "sound" if is_sound(path, is_described) else _format(path, sample_format)
    if variable and kind in ("sound", "raw"):
        raise InputError(f"{path} holds only samples; leave out :{variable}")
    if kind == "sound":
        size, read, rate = open_sound(path, given.parts if given else None)
        recording = Recording(path, size, read, sample_rate=rate)
    elif kind == "raw":
        recording = _open_raw(path, given)
    elif given:
        raise InputError(f"{path} says what its samples are; leave out --sample-format")
    elif kind == "sigmf":
        spans = sigmf_spans(path, variable)
        rates = {x.sample_rate for x in spans}
        shared = rates.pop() if len(rates) == 1 else None
        recording = Recording(path, sum(x.size for x in spans), in_sequence(spans), False, shared)
    else:
        recording = _open_array(path, variable, kind)
    return recording._replace(sample_rate=sample_rate or recording.sample_rate)


def _open_raw(path: Path, given: SampleFormat | None) -> Recording:
    kind = given or SampleFormat.parse(RAW_SUFFIXES[path.suffix.lower()])
    size, rest = divmod(path.stat().st_size, kind.size)
    if rest:
        log.warning("%s ends %d bytes into a sample of %s, left out", path, rest, kind.name)
    if kind.name == "cf32_le":
        return Recording(path, size, SampleSpan(path, 0, size, np.dtype("<c8")).read, is_raw=True)
    return Recording(path, size, SampleSpan(path, 0, size, *kind, is_fixed_point=True).read)


def _open_array(path: Path, variable: str | None, kind: str) -> Recording:
    array = read_array(path, variable, _USUAL, np.inf if kind == ".npy" else MAX_ARRAY_VALUES)
    if is_iq(array):
        return Recording(path, len(array), _iq_reader(path, array))
    if array.size != max(array.shape, default=1):
        raise InputError(
            f"{path} has shape {list(array.shape)}; expected a vector of samples, or I and Q as "
            "two real columns"
        )
    if not isinstance(array, np.memmap):
        return Recording.of(path, array.reshape(-1))
    return Recording(path, array.size, SampleSpan(path, array.offset, array.size, array.dtype).read)


def _iq_reader(path: Path, array: np.ndarray) -> Read:
    if not isinstance(array, np.memmap):
        return lambda start, count: from_parts(*array[start : start + count].T)
    if array.flags.c_contiguous:
        return SampleSpan(path, array.offset, len(array), array.dtype, parts=2).read
    read = SampleSpan(path, array.offset, array.size, array.dtype).read  # all of I, then all of Q
    return lambda start, count: from_parts(read(start, count), read(len(array) + start, count))


def written_format(path: Path, sample_format: str | None) -> SampleFormat:
    kind = _format(path, sample_format)
    usual = "ri16" if kind == "sound" else RAW_SUFFIXES.get(path.suffix.lower(), "cf32")
    chosen = SampleFormat.parse(sample_format or usual)
    if kind in _ARRAYS and chosen.name not in ("cf32_le", "rf32_le"):
        raise InputError(f"{path} is written as cf32_le or rf32_le, not as {chosen.name}")
    return chosen


@contextmanager
def write_recording(
    path: Path, description: str, sample_format: str | None = None, sample_rate: float | None = None
) -> Iterator[Append]:
    """Yield a function that appends samples. The file appears when the block ends."""
    kind, samples_as = _format(path, sample_format), written_format(path, sample_format)
    dtype = np.complex64 if samples_as.parts == 2 else np.float32
    if kind == ".npz" or path.suffix.lower() == ".sigmf":
        raise InputError(f"{path}: archives are read but not written; use .sigmf-meta or .npy")
    with ExitStack() as files:
        if kind == "sound":
            yield files.enter_context(write_sound(path, sample_rate or 0, samples_as))
            return
        if kind == ".npy":
            yield files.enter_context(npy_stream(path, dtype))
            return
        if kind == "sigmf":
            meta, path = files_of(path)
            meta = files.enter_context(atomic_path(meta))
        scratch = files.enter_context(atomic_path(path))
        with scratch.open("wb") as file:

            def write(samples: np.ndarray) -> None:
                count = file.tell() // samples_as.size + len(samples)
                if kind == ".mat" and count > MAX_ARRAY_VALUES:
                    raise InputError(
                        f"{path}: .mat is limited to {MAX_ARRAY_VALUES:,} samples; use .sigmf-meta"
                    )
                file.write(samples_as.encode(samples))

            yield write
        if kind == "sigmf":
            fields = {"datatype": samples_as.name, "description": description}
            rate = {"sample_rate": sample_rate} if sample_rate else {}
            meta.write_text(_sigmf_metadata(scratch, fields | rate), encoding="utf-8")
        elif kind == ".mat":
            from scipy.io import savemat

            savemat(scratch, {"samples": np.fromfile(scratch, dtype)}, False, oned_as="column")


def _sigmf_metadata(data: Path, given: dict[str, Any]) -> Any:
    import sigmf

    fields = given | {"recorder": "torchdfe"}
    file = sigmf.SigMFFile(data_file=data, global_info={f"core:{k}": x for k, x in fields.items()})
    file.get_global_info().pop("core:dataset", None)  # it would name the scratch file
    file.add_capture(0)
    file.validate()
    return file.dumps()
