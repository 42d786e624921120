"""Lightning checkpoints as safetensors files, so that resuming never unpickles."""

import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from torchdfe.atomic import atomic_path
from torchdfe.calibration.weights_file import checksum
from torchdfe.errors import InputError

FORMAT = "torchdfe-checkpoint"
VERSION = 3


class SafeCheckpointIO(CheckpointIO):
    """Keeps the tensors as tensors, and the tree around them as JSON in the metadata."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        tensors: dict[str, Tensor] = {}
        tree = json.dumps(_flatten(checkpoint, tensors))
        metadata = {"format": FORMAT, "version": str(VERSION), "tree": tree}
        metadata["sha256"] = checksum(tensors, tree)
        with atomic_path(path) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, metadata))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            with safetensors.safe_open(os.fspath(path), "pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != FORMAT or not 1 <= int(metadata["version"]) <= VERSION:
                    raise ValueError(f"it is not a {FORMAT} of version 1 to {VERSION}")
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            found = checksum(tensors, metadata["tree"])
            if metadata.get("sha256", found) != found:  # older ones have none
                raise ValueError("its checksum shows that it is damaged")
            return _restore(json.loads(metadata["tree"]), tensors)
        except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"cannot resume from {path} ({error}); move it away to start again"
            ) from None

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _flatten(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().contiguous().clone()
        return {"tensor": name}
    if isinstance(value, dict):  # as pairs, because an optimizer's keys are ints
        return {"pairs": [[key, _flatten(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_flatten(item, tensors) for item in value]
    return value


def _restore(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_restore(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    return {key: _restore(item, tensors) for key, item in value["pairs"]}
