"""A run's output folder, which belongs to one configuration and one process at a time."""

import hashlib
import itertools
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from torch import nn

from torchdfe.atomic import atomic_path
from torchdfe.build.former_rates import with_former_rates
from torchdfe.calibration.calibration_file import CALIBRATION
from torchdfe.cancellers.neural_canceller import CANCELLER
from torchdfe.errors import InputError
from torchdfe.io.arrays import split_variable
from torchdfe.io.ldpc_files import is_turned_round
from torchdfe.runs.fingerprints import digests_elsewhere, is_same
from torchdfe.settings.base import Settings, flag, with_default_stretch
from torchdfe.settings.groups import LinkSettings, names_matrix

VERSION = 3
RECORD = "run.json"
# These say where and how a run computes, not what.
_FREE = ("out", "devices", "device", "backend", "any_amplifier")
#: For the channel and for the modulation, what builds each module that it came to.
Builders = Mapping[str, Sequence[Callable[[], nn.Module]]]


class ConflictError(InputError):
    """A folder holds something that this run cannot add to."""


class Identity(NamedTuple):
    """What a run computes."""

    values: dict[str, Any]  #: as in its folder's record
    builders: Builders


def fading_of(channel: nn.Module | None) -> list[Any]:
    """Return what a channel's fingerprint leaves out: hf-good and hf-flutter differ only in it."""
    return [getattr(channel, name, None) for name in ("fading", "doppler", "spectrum")]


def pilots_of(settings: LinkSettings, frames: Iterable[Any], taps: int) -> dict[str, Any]:
    """Tell pilots that follow the Doppler from the one probe a block that older runs have."""
    if settings.csi != "estimated":
        return {}
    probe = max(2 * taps - 1, 8)
    has_more = any(x.size - x.prefixed_size > probe * (x.blocks + 1) for x in frames)
    return {"probe": probe} | ({"pilots": "by Doppler"} if has_more and not settings.pilots else {})


def identity(
    command: str,
    settings: Settings,
    growing: Collection[str] = (),
    builders: Builders | None = None,
    **actual: Any,
) -> Identity:
    """Describe what a run computes, but for the settings in which it may grow.

    `actual` replaces settings by what they came to.
    """
    left_out = {*_FREE, *growing}
    values = {name: x for name, x in settings.as_mapping().items() if name not in left_out}
    path, variable = split_variable(code := values.get("code") or "")
    if names_matrix(code) and path.is_file():
        content = path.read_bytes() + (variable or "").encode()
        content += b"T" * is_turned_round(Path(code))  # earlier releases read another code there
        values["code"] = hashlib.sha256(content).hexdigest()[:16]
    return Identity(
        json.loads(json.dumps({"command": command, **values, **actual})), builders or {}
    )


def choose_folder(
    out: str | None, run: Identity, check: Callable[[Path], object] = lambda _: None
) -> Path:
    """Return `out`; or else one of runs/eval, runs/eval-2, …"""
    if out:
        return Path(out).expanduser()
    return numbered_folder(Path("runs", run.values["command"]), run, check)


def numbered_folder(first: Path, run: Identity, check: Callable[[Path], object]) -> Path:
    """Of `first`, `first`-2, …, return this run's folder that passes `check`, or a free one."""
    numbered = [
        x for x in first.parent.glob(f"{first.name}-*") if x.name[len(first.name) + 1 :].isdigit()
    ]
    for folder in [first, *sorted(numbered, key=lambda path: (len(path.name), path.name))]:
        with suppress(InputError):
            if stored := stored_run(folder):
                _compare(stored, run, folder)
                check(folder)
                return folder
    folders = itertools.chain([first], (Path(f"{first}-{n}") for n in itertools.count(2)))
    return next(folder for folder in folders if _is_free(folder))


def stored_run(folder: Path) -> dict[str, Any]:
    """Return the identity of the folder's run; nothing, if it has none."""
    record = read_json(folder / RECORD) if (folder / RECORD).is_file() else {"run": {}}
    if not isinstance(stored := record.get("run"), dict):
        raise InputError(f"{folder / RECORD} is damaged; restore it, or change --out")
    # Version 1 noted only beside the channel's digest whether it fades.
    if isinstance(channel := stored.get("channel"), list) and channel:
        stored.setdefault("fading", [channel[-1] is True, None, None])
    stored = stored if record.get("version") == VERSION else with_default_stretch(stored)
    return with_former_rates(stored) if record.get("version") == 1 else stored


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other runs out of it, or refuse if one is there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file; give a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}; wait, or change --out") from None
    try:
        yield
    finally:
        lock.release()


def check_folder(folder: Path, run: Identity) -> bool:
    """Return whether `folder` holds this run already. Refuse one that holds anything else."""
    if stored := stored_run(folder):
        _compare(stored, run, folder)
    else:
        _check_unused(folder)
    return bool(stored)


@contextmanager
def claim_folder(folder: Path, run: Identity) -> Iterator[None]:
    """Hold `folder` for the run with the identity `run`, or refuse if another has used it."""
    with lock_folder(folder):
        if check_folder(folder, run):
            _replace_digests(folder, run)
        else:
            write_json(folder / RECORD, {"run": run.values})
        for leftover in folder.glob(".*.partial*"):
            leftover.unlink()
        yield


@contextmanager
def claim_output(command: str, settings: Any, **actual: Any) -> Iterator[Path]:
    """Hold and yield the `--out` of a command that does not resume."""
    run = identity(command, settings, **actual)
    folder = choose_folder(settings.out, run)
    with claim_folder(folder, run):
        settings.save(folder / "config.yaml")
        yield folder


def _is_free(folder: Path) -> bool:
    # Hidden files are those of another rank of this run, which is just claiming the folder.
    return not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*")))


def _check_unused(folder: Path) -> None:
    learned = CALIBRATION, CANCELLER, "fit.safetensors"
    for name in ("results.csv", "table.csv", "progress.json", "config.yaml", *learned):
        if (folder / name).exists():
            raise InputError(f"{folder} already holds a {name} of something else; change --out")


def _compare(stored: Mapping[str, Any], run: Identity, folder: Path) -> None:
    if stored.get("command") != run.values["command"]:
        raise ConflictError(f"{folder} holds a run of `{stored.get('command')}`; change --out")
    # A setting that a later release adds is absent from older runs, which had its default.
    stored = {**LinkSettings().as_mapping(), **stored}
    if stored["pilots"] is None and run.values.get("pilots"):
        stored["pilots"] = run.values.get("probe")
    changed = [name for name, x in run.values.items() if stored.get(name, x) != x]
    changed = [name for name in changed if not _has_same_values(name, stored[name], run)]
    if changed:
        changed = [name for name in changed if name != "fading"] or ["channel"]
        shown = ", ".join(map(flag, changed))
        if "rate" in changed and "-v1" in str(stored["rate"]):
            shown += f" (it has {stored['rate']}, the pattern of an earlier release)"
        if changed == ["pilots"] and run.values["pilots"] == "by Doppler":
            raise ConflictError(f"to resume the run in {folder}, give --pilots {stored['pilots']}")
        raise ConflictError(
            f"{folder} holds a run with a different {shown}; to resume it, "
            f"use --config {folder / 'config.yaml'}; for a new run, change --out"
        )


def _has_same_values(name: str, stored: Any, run: Identity) -> bool:
    """Whether a stored channel or stored points are this run's, but for rounding."""
    if name not in run.builders:
        return False
    if not (digests := _digests_in(stored)):
        return is_same(run.values[name], stored)
    builders = run.builders[name]
    return len(digests) == len(builders) and all(
        digest in digests_elsewhere(build) for digest, build in zip(digests, builders, strict=True)
    )


def _digests_in(stored: Any) -> list[str]:
    """Return the digests that a record up to version 2 has in the place of a fingerprint."""
    return [x for x in (stored if isinstance(stored, list) else [stored]) if isinstance(x, str)]


def _replace_digests(folder: Path, run: Identity) -> None:
    record = read_json(folder / RECORD)
    if old := [name for name in run.builders if _digests_in(record["run"].get(name))]:
        record["run"] |= {name: run.values[name] for name in (*old, "fading")}
        write_json(folder / RECORD, record)


def write_json(path: Path, values: Mapping[str, Any], version: int = VERSION) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"version": version, **values}), encoding="utf-8")


def read_json(path: Path, newest: int = VERSION) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
        version = values["version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; restore it, or change --out") from None
    if version not in range(1, newest + 1):
        raise InputError(f"{path} has format version {version}; this torchdfe reads {newest}")
    return values
