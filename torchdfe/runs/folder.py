"""A run's output folder, which belongs to one configuration and one process at a time."""

import hashlib
import itertools
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import nn

from torchdfe.atomic import atomic_path
from torchdfe.build.former_rates import with_former_rates
from torchdfe.calibration.calibration_file import CALIBRATION
from torchdfe.cancellers.neural_canceller import CANCELLER
from torchdfe.errors import InputError
from torchdfe.settings.base import Settings, flag
from torchdfe.settings.groups import LinkSettings, names_matrix

VERSION = 2
RECORD = "run.json"
# These say where and how a run computes, not what.
_FREE = ("out", "devices", "device", "backend")


class ConflictError(InputError):
    """A folder holds something that this run cannot add to."""


def digest(module: nn.Module) -> str:
    """A fingerprint of a module's values, which tells when a file behind it has changed."""
    sha = hashlib.sha256()
    for value in module.state_dict().values():
        sha.update(value.detach().cpu().contiguous().view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()[:16]


def fading_of(channel: nn.Module | None) -> list[Any]:
    """Return what a channel's `digest` leaves out: hf-good and hf-flutter differ only in it."""
    return [getattr(channel, name, None) for name in ("fading", "doppler", "spectrum")]


def identity(
    command: str, settings: Settings, growing: Collection[str] = (), **actual: Any
) -> dict[str, Any]:
    """Describe what a run computes, but for the settings in which it may grow.

    `actual` replaces settings by what they came to.
    """
    left_out = {*_FREE, *growing}
    values = {name: x for name, x in settings.as_mapping().items() if name not in left_out}
    if (
        names_matrix(code := values.get("code") or "")
        and (path := Path(code).expanduser()).is_file()
    ):
        values["code"] = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return json.loads(json.dumps({"command": command, **values, **actual}))


def choose_folder(
    out: str | None, run: Mapping[str, Any], check: Callable[[Path], object] = lambda _: None
) -> Path:
    """Return `out`; or else one of runs/eval, runs/eval-2, …"""
    if out:
        return Path(out).expanduser()
    return numbered_folder(Path("runs", run["command"]), run, check)


def numbered_folder(first: Path, run: Mapping[str, Any], check: Callable[[Path], object]) -> Path:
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


@contextmanager
def claim_folder(folder: Path, run: Mapping[str, Any]) -> Iterator[None]:
    """Hold `folder` for the run with the identity `run`, or refuse if another has used it."""
    with lock_folder(folder):
        if stored := stored_run(folder):
            _compare(stored, run, folder)
        else:
            _check_unused(folder)
            write_json(folder / RECORD, {"run": run})
        for leftover in folder.glob(".*.partial*"):
            leftover.unlink()
        yield


@contextmanager
def claim_output(command: str, settings: Any) -> Iterator[Path]:
    """Hold and yield the `--out` of a command that does not resume."""
    run = identity(command, settings)
    folder = choose_folder(settings.out, run)
    with claim_folder(folder, run):
        settings.save(folder / "config.yaml")
        yield folder


def _is_free(folder: Path) -> bool:
    # Hidden files are those of another rank of this run, which is just claiming the folder.
    return not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*")))


def _check_unused(folder: Path) -> None:
    for name in ("results.csv", "progress.json", "config.yaml", CALIBRATION, CANCELLER):
        if (folder / name).exists():
            raise InputError(f"{folder} already holds a {name} of something else; change --out")


def _compare(stored: Mapping[str, Any], run: Mapping[str, Any], folder: Path) -> None:
    if stored.get("command") != run["command"]:
        raise ConflictError(f"{folder} holds a run of `{stored.get('command')}`; change --out")
    # A setting that a later release adds is absent from older runs, which had its default.
    stored = {**LinkSettings().as_mapping(), **stored}
    changed = [name for name in run if name in stored and stored[name] != run[name]]
    if changed:
        changed = [name for name in changed if name != "fading"] or ["channel"]
        shown = ", ".join(map(flag, changed))
        if "rate" in changed and "-v1" in str(stored["rate"]):
            shown += f" (it has {stored['rate']}, the pattern of an earlier release)"
        raise ConflictError(
            f"{folder} holds a run with a different {shown}; to resume it, "
            f"use --config {folder / 'config.yaml'}; for a new run, change --out"
        )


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
