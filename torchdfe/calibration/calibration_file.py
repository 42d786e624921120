"""The file of a calibration: safetensors, with a versioned description in its metadata."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdfe.calibration.weights_file import WeightsFile
from torchdfe.errors import InputError, choose

VERSION = 3
CALIBRATION = "calibration.safetensors"  # in a training run's folder
SHIPPED = Path(__file__).parent / "shipped"
_FILE = WeightsFile("calibration", VERSION)
write = _FILE.write
rebuilding = _FILE.rebuilding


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


def read(source: str | os.PathLike[str]) -> tuple[dict[str, Tensor], Any]:
    """Return the weights and their description."""
    weights, description, version = _FILE.read(locate(source))
    if version == 1 and isinstance(description, dict):
        description["for_paper_receiver"] = True
    return weights, description
