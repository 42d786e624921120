"""WAV and the other sound files of libsndfile: mono audio, or I and Q as two channels."""

import io
import logging
import os
import re
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.formats import refuse_known_format
from torchdfe.io.npy_stream import Append
from torchdfe.io.recordings.kiwi_files import is_kiwi, open_kiwi
from torchdfe.io.recordings.sample_formats import SampleFormat
from torchdfe.io.recordings.sample_span import Read, glimpses

SOUND_SUFFIXES = (".wav", ".rf64", ".w64", ".flac", ".aiff", ".ogg", ".mp3")
_SUBTYPES = {"u1": "PCM_U8", "i2": "PCM_16", "i4": "PCM_32", "f4": "FLOAT", "f8": "DOUBLE"}
_WIDTHS = {  # the bytes of a sample
    **{"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3},
    **{"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8},
}
_WAV_BYTES = (1 << 32) - 4096
_UNKNOWN_LENGTH = 1 << 62

log = logging.getLogger("torchdfe")


def is_wav(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(12)
    return start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:] == b"WAVE"


def open_sound(path: Path, parts: int | None) -> tuple[int, Read, float]:
    """Return the number of samples, their reader and their rate.

    `parts` is 2 for I/Q, 1 for audio, or None to tell them apart by the samples.
    """
    size, columns, channels, rate = open_kiwi(path) if is_kiwi(path) else _open_columns(path)
    if size >= _UNKNOWN_LENGTH or not size:
        raise InputError(f"{path} holds no samples, or its header does not say how many")
    if parts == 2 and channels != 2:
        raise InputError(f"{path} has {channels} channel(s), and I/Q takes two")

    loudest = 0
    if channels > 1 and parts != 2:
        seen = np.nan_to_num(np.concatenate(list(glimpses(columns, size))), posinf=0, neginf=0)
        moments = np.cov(seen.T / (np.abs(seen).max() or 1), ddof=0)
        loudest, (weak, strong) = int(moments.diagonal().argmax()), np.linalg.eigvalsh(moments)[-2:]
        # I and Q fill the plane. Audio on one channel, or the same on both, lies on a line.
        parts = parts or (2 if channels == 2 and weak > 0.2 * strong else 1)
        taken = "I and Q" if parts == 2 else f"audio, and channel {loudest + 1} is decoded"
        log.info("The %d channels of %s are taken as %s", channels, path, taken)
    if parts == 2:
        return size, lambda *span: columns(*span).view(np.complex128)[:, 0], rate
    return size, lambda *span: columns(*span)[:, loudest], rate


def _open_columns(path: Path) -> tuple[int, Read, int, int]:
    """Return the number of samples, a reader of their columns, the channels and the rate."""
    with _opened(path) as file:
        size, channels, rate, subtype = file.frames, file.channels, file.samplerate, file.subtype
        if file.format in ("OGG", "MP3"):
            return *_decoded(file), channels, rate
        is_cut = re.search("(?m)^data.*should be", file.extra_info)
        width = channels * _WIDTHS.get(subtype, 0) * (file.format != "FLAC")
        first = os.lseek(file.name, 0, os.SEEK_CUR)  # it has read up to the first sample
    is_stale = width and _has_samples_at(path, first + size * width, width)
    if is_stale or (size and is_cut):
        log.warning("%s is not as long as its header says; all that it holds is read", path)

    def columns(start: int, count: int) -> np.ndarray:
        with _opened(path) as file:
            file.seek(start)
            return np.asarray(file.read(count, always_2d=True, fill_value=0))

    def bare(start: int, count: int) -> np.ndarray:
        import soundfile

        order = "BIG" if np.fromfile(path, "S4", 1)[0] in (b"RIFX", b"FORM") else "LITTLE"
        data = io.BytesIO(np.fromfile(path, "u1", count * width, offset=first + start * width).data)
        with soundfile.SoundFile(data, "r", rate, channels, subtype, order, "RAW") as file:
            return np.asarray(file.read(always_2d=True))

    if is_stale:
        return (path.stat().st_size - first) // width, bare, channels, rate
    return size, columns, channels, rate


def _has_samples_at(path: Path, end: int, width: int) -> bool:
    """Whether samples go on past the header's length, as after a crash or past 4 GiB.

    Other chunks and tags begin with a name, and a length that fits the file.
    """
    left = path.stat().st_size - end
    if left < width + 8:
        return False
    tail = np.fromfile(path, "u1", 32, offset=end).tobytes()
    if chunk := re.match(rb"(?s)\0{0,7}(?:ID3|TAG|[A-Za-z_][\w ]{3}(.{4}))", tail):
        sizes = [int.from_bytes(chunk[1] or b"", order) for order in ("little", "big")]
        return min(sizes) > left and path.suffix.lower() != ".w64"
    return True


def _decoded(file: Any) -> tuple[int, Read]:
    """Decode a lossy file once, to a scratch file: libsndfile's seeks in it can miss."""
    scratch, channels = tempfile.TemporaryFile(), file.channels  # noqa: SIM115
    while len(block := file.read(1 << 16, "float32")):
        scratch.write(block.tobytes())

    def read(start: int, count: int) -> np.ndarray:
        scratch.seek(4 * channels * start)
        values = np.frombuffer(scratch.read(4 * channels * count), np.float32)
        return values.reshape(-1, channels).astype(float)

    weakref.finalize(read, scratch.close)
    return scratch.tell() // (4 * channels), read


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import soundfile

    try:
        with path.open("rb") as stream, soundfile.SoundFile(stream.fileno(), closefd=False) as file:
            yield file
    except soundfile.LibsndfileError as error:
        refuse_known_format(path, but="WAV")
        raise InputError(
            f"{path} is damaged, or no sound file ({error.error_string.strip(' .')}). If it holds "
            "bare samples, name it .raw, and give --sample-format and --sample-rate"
        ) from None


@contextmanager
def write_sound(path: Path, sample_rate: float, kind: SampleFormat) -> Iterator[Append]:
    import soundfile

    container, subtype = path.suffix[1:].upper(), _SUBTYPES.get(kind.dtype.str[1:], "")
    if not (subtype and soundfile.check_format(container, subtype)):
        raise InputError(
            f"{path} cannot hold samples of {kind.name}; .wav holds ri16_le and rf32_le"
        )
    if sample_rate % 1:
        raise InputError(f"{path} needs a whole --sample-rate, not {sample_rate:g}")
    with atomic_path(path) as scratch:
        scratch.touch()  # so that a folder's fault is an OSError
        try:
            with soundfile.SoundFile(scratch, "w", int(sample_rate), kind.parts, subtype) as file:

                def write(samples: np.ndarray) -> None:
                    if container == "WAV" and (file.frames + len(samples)) * kind.size > _WAV_BYTES:
                        raise InputError(f"{path}: WAV is limited to 4 GB; use .rf64 or .flac")
                    file.write(kind.columns(samples))

                yield write
        # soundfile only asserts that a write was whole, and libsndfile hides the system's reason.
        except (soundfile.LibsndfileError, AssertionError) as error:
            raise InputError(
                f"{path} cannot be written: {_write_fault(scratch) or error}"
            ) from None


def _write_fault(path: Path) -> str | None:
    """Return why the file cannot grow, such as a full disk."""
    try:
        with path.open("ab") as file:
            file.write(bytes(1 << 20))
    except OSError as error:
        return error.strerror
    return None
