"""The file of a calibration: safetensors, with a versioned description in its metadata."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError, choose

FORMAT = "torchdfe-calibration"
VERSION = 2
CALIBRATION = "calibration.safetensors"  # in a training run's folder
SHIPPED = Path(__file__).parent / "shipped"
_MAX_BYTES = 64 << 20


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.safetensors"))


def locate(source: str | os.PathLike[str]) -> Path:
    """Return the file that a path, a training folder or a shipped name stands for."""
    path = Path(source).expanduser()
    if (path / CALIBRATION).is_file():
        return path / CALIBRATION
    if path.is_file():
        return path
    if path.suffix or len(path.parts) != 1:
        raise InputError(f"there is no calibration file at {source}")
    return SHIPPED / f"{choose('calibration', source, shipped_names())}.safetensors"


def write(
    path: str | os.PathLike[str], weights: dict[str, Tensor], description: dict[str, Any]
) -> None:
    tensors = {name: value.detach().cpu().contiguous() for name, value in weights.items()}
    _check_finite(tensors, path)
    metadata = {"format": FORMAT, "version": str(VERSION), "description": json.dumps(description)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read(source: str | os.PathLike[str]) -> tuple[dict[str, Tensor], Any]:
    """Return the weights and their description."""
    path = locate(source)
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES >> 20} MiB, so it is not a calibration")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(metadata, path)
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        description = json.loads(metadata.get("description", ""))
    except (safetensors.SafetensorError, json.JSONDecodeError) as error:
        raise InputError(
            f"{path} is cut short, or is not a calibration in safetensors format ({error})"
        ) from None
    _check_finite(weights, path)
    if metadata["version"] == "1" and isinstance(description, dict):
        description["for_paper_receiver"] = True
    return weights, description


def _check_format(metadata: dict[str, str], path: Path) -> None:
    if metadata.get("format") != FORMAT:
        raise InputError(f"{path} is a safetensors file, but not a torchdfe calibration")
    if metadata.get("version") not in ("1", str(VERSION)):
        raise InputError(
            f"{path} has format version {metadata.get('version')}, and this torchdfe reads "
            f"versions 1 to {VERSION}; upgrade torchdfe"
        )


def _check_finite(weights: dict[str, Tensor], path: str | os.PathLike[str]) -> None:
    for name, value in weights.items():
        if not value.isfinite().all():
            raise InputError(f"the calibration {path} has NaN or infinite values in {name}")
