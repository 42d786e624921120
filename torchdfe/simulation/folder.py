"""A run's output folder, which belongs to one configuration and one process at a time."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import nn

from torchdfe.atomic import atomic_path
from torchdfe.calibration.calibration_file import CALIBRATION
from torchdfe.errors import InputError
from torchdfe.settings.base import Settings, flag

VERSION = 1
_RECORD = "run.json"
# These say where and how a run computes, not what.
_FREE = ("out", "devices", "device", "backend")


def digest(module: nn.Module) -> str:
    """A fingerprint of a module's values, which tells when a file behind it has changed."""
    sha = hashlib.sha256()
    for value in module.state_dict().values():
        sha.update(value.detach().cpu().contiguous().view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()[:16]


def identity(command: str, settings: Settings, **actual: Any) -> dict[str, Any]:
    """Describe what a run computes. `actual` replaces settings by what they came to."""
    values = {name: x for name, x in settings.as_mapping().items() if name not in _FREE}
    return json.loads(json.dumps({"command": command, **values, **actual}))


@contextmanager
def claim_folder(folder: Path, run: Mapping[str, Any], settings: Settings) -> Iterator[None]:
    """Hold `folder` for the run with the identity `run`, or refuse if another has used it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file; give a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}; wait, or change --out") from None
    try:
        if (folder / _RECORD).exists():
            _compare(read_json(folder / _RECORD).get("run", {}), run, folder)
        else:
            _check_unused(folder)
            write_json(folder / _RECORD, {"run": run})
        for leftover in folder.glob(".*.partial*"):
            leftover.unlink()
        settings.save(folder / "config.yaml")
        yield
    finally:
        lock.release()


@contextmanager
def claim_output(command: str, settings: Any) -> Iterator[Path]:
    """Hold and yield the `--out` of a command that does not resume."""
    folder = Path(settings.out or f"runs/{command}").expanduser()
    with claim_folder(folder, identity(command, settings), settings):
        yield folder


def _check_unused(folder: Path) -> None:
    for name in ("results.csv", "progress.json", "config.yaml", CALIBRATION):
        if (folder / name).exists():
            raise InputError(f"{folder} already holds a {name} of something else; change --out")


def _compare(stored: Mapping[str, Any], run: Mapping[str, Any], folder: Path) -> None:
    if stored.get("command") != run["command"]:
        raise InputError(f"{folder} holds a run of `{stored.get('command')}`; change --out")
    # A setting that a later release adds is absent from older runs, which had its default.
    changed = [name for name in run if name in stored and stored[name] != run[name]]
    if changed:
        raise InputError(
            f"{folder} holds a run with a different {', '.join(map(flag, changed))}; to resume it, "
            f"use --config {folder / 'config.yaml'}; for a new run, change --out"
        )


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"version": VERSION, **values}), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
        version = values["version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; restore it, or change --out") from None
    if version != VERSION:
        raise InputError(f"{path} has format version {version}; this torchdfe reads {VERSION}")
    return values
