"""Finds the samples of SigMF recordings. The library's reader passes over later headers."""

import hashlib
import json
import logging
import tarfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from torchdfe.errors import InputError
from torchdfe.io.formats import refuse_known_format
from torchdfe.io.recordings.sample_formats import SampleFormat
from torchdfe.io.recordings.sample_span import SampleSpan
from torchdfe.io.text import decode

log = logging.getLogger("torchdfe")

Locate = Callable[[str], tuple[Path, int, int]]  #: a dataset's file, first byte and length


def sigmf_spans(path: Path, name: str | None) -> list[SampleSpan]:
    """Return the spans of samples in order; of an archive, all recordings or `name`."""
    path.open("rb").close()  # so that a missing file is reported as that
    try:
        if path.suffix.lower() == ".sigmf":
            return _in_archive(path, name)
        if name:
            raise InputError(f"it is one recording; leave out :{name}")
        meta = path.with_suffix(".sigmf-meta")

        def locate(dataset: str) -> tuple[Path, int, int]:
            return meta.parent / dataset, 0, (meta.parent / dataset).stat().st_size

        return _spans(meta.read_bytes(), meta.stem, locate)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, tarfile.TarError) as error:
        refuse_known_format(path)
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a whole SigMF recording ({cause})") from None


def _in_archive(path: Path, name: str | None) -> list[SampleSpan]:
    with tarfile.open(path, "r:") as archive:
        members = {PurePosixPath(x.name): x for x in archive if x.isfile() and not x.issparse()}
    # macOS adds a hidden twin of each file.
    metas = [x for x in members if x.suffix == ".sigmf-meta" and not x.name.startswith("._")]
    chosen = [x for x in metas if name in (None, x.stem, str(x.with_suffix("")))]
    listed = ", ".join(x.stem for x in metas) or "none"
    if not chosen:
        raise InputError(f"it has no recording {name or 'in it'}; it holds {listed}")
    if len(chosen) > 1:
        log.warning(
            "%s holds the recordings %s, which are decoded one after another; %s:%s picks one",
            *(path, listed, path, chosen[0].stem),
        )
    spans = []
    for meta in chosen:

        def locate(dataset: str, folder: PurePosixPath = meta.parent) -> tuple[Path, int, int]:
            member = members[folder / dataset]
            return path, member.offset_data, member.size

        with path.open("rb") as file:
            file.seek(members[meta].offset_data)
            spans += _spans(file.read(members[meta].size), meta.stem, locate)
    return spans


def _spans(metadata: bytes, stem: str, locate: Locate) -> list[SampleSpan]:
    meta = json.loads(decode(metadata))
    fields = meta["global"]
    if (channels := _count(fields, "core:num_channels", 1)) != 1:
        raise InputError(f"it has {channels} channels; decode takes one")
    dtype, parts = SampleFormat.parse(fields["core:datatype"], "core:datatype")
    rate = fields.get("core:sample_rate")
    rate = float(rate) if isinstance(rate, int | float) and 0 < rate < 1e300 else None
    path, base, length = locate(fields.get("core:dataset") or f"{stem}.sigmf-data")
    if (expected := fields.get("core:sha512")) and _sha512(path, base, length) != expected.lower():
        raise InputError(
            f"the samples of {stem} do not match its core:sha512: they are damaged or were "
            "changed. To decode them anyway, remove that field"
        )

    captures = [
        (_count(x, "core:sample_start"), _count(x, "core:header_bytes"))
        for x in meta.get("captures") or []
    ]
    # Indices are absolute, and the file begins at core:offset. Some writers count from 0 even so.
    origin = _count(fields, "core:offset")
    done = origin if all(start >= origin for start, _ in captures) else 0
    end, size = base + length - _count(fields, "core:trailing_bytes"), dtype.itemsize * parts
    spans, at = [], base
    for start, header in sorted((x for x in captures if x[1]), key=lambda x: x[0]):
        spans.append(SampleSpan(path, at, start - done, dtype, parts, True, rate))
        at, done = at + (start - done) * size + header, start
    if at > end:
        raise InputError(f"the samples of {stem} end before its last capture")
    count, rest = divmod(end - at, size)
    if rest:
        log.warning("%s ends %d bytes into a sample, which is left out", path, rest)
    return [*spans, SampleSpan(path, at, count, dtype, parts, True, rate)]


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    value = fields.get(key, default)
    if not isinstance(value, int | float) or value < 0 or value % 1:
        raise InputError(f"{key} must be a whole number, got {value!r}")
    return int(value)


def _sha512(path: Path, start: int, length: int) -> str:
    digest, step = hashlib.sha512(), 1 << 20
    with path.open("rb") as file:
        file.seek(start)
        for done in range(0, length, step):
            digest.update(file.read(min(step, length - done)))
    return digest.hexdigest()
