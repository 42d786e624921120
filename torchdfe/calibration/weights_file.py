"""Files of learned weights: safetensors, with a versioned description in the metadata."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError, printable

_MAX_BYTES = 64 << 20


def checksum(weights: dict[str, Tensor], description: str) -> str:
    """Return the SHA-256 of a file's tensors, with their names and shapes, and its description."""
    sha = hashlib.sha256(description.encode(errors="replace"))
    for name, value in sorted(weights.items()):
        sha.update(json.dumps([name, *value.shape]).encode())
        sha.update(value.flatten().repeat(1).view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()


class Stored(NamedTuple):
    weights: dict[str, Tensor]
    description: Any
    version: int


class WeightsFile(NamedTuple):
    """One kind of such files. It reads the versions from 1 to `version`."""

    kind: str
    version: int

    def write(
        self, path: str | os.PathLike[str], weights: dict[str, Tensor], description: dict[str, Any]
    ) -> None:
        tensors = {name: value.detach().cpu().contiguous() for name, value in weights.items()}
        self._check_finite(tensors, path)
        metadata = {
            "format": f"torchdfe-{self.kind}",
            "version": str(self.version),
            "description": json.dumps(description),
        }
        metadata["sha256"] = checksum(tensors, metadata["description"])
        with atomic_path(path) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, metadata))

    def read(self, path: Path) -> Stored:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is over {_MAX_BYTES >> 20} MiB, so it is not a {self.kind}")
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                self._check_format(metadata, path)
                weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            description = json.loads(metadata.get("description", ""))
        except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError) as error:
            raise InputError(
                f"{path} is cut short, or is not a {self.kind} in safetensors format ({error})"
            ) from None
        self._check_finite(weights, path)
        # Files from before the checksum have none.
        if metadata.get("sha256") not in (None, checksum(weights, metadata["description"])):
            raise InputError(f"the {self.kind} {path} is damaged: its checksum does not match")
        return Stored(weights, description, int(metadata["version"]))

    @contextmanager
    def rebuilding(self, source: str | os.PathLike[str]) -> Iterator[None]:
        """Report the file as damaged if its weights and its description do not fit together."""
        try:
            yield
        except (LookupError, TypeError, ValueError, RuntimeError, StopIteration) as error:
            cause = printable(" ".join(str(error).split())[:200])
            raise InputError(f"the {self.kind} {source} is damaged: {cause}") from None

    def _check_format(self, metadata: dict[str, str], path: Path) -> None:
        if metadata.get("format") != f"torchdfe-{self.kind}":
            raise InputError(f"{path} is a safetensors file, but not a torchdfe {self.kind}")
        if metadata.get("version") not in [str(n + 1) for n in range(self.version)]:
            known = f"versions 1 to {self.version}" if self.version > 1 else "version 1"
            raise InputError(
                f"{path} has format version {printable(str(metadata.get('version')))}, and this "
                f"torchdfe reads {known}; upgrade torchdfe"
            )

    def _check_finite(self, weights: dict[str, Tensor], path: str | os.PathLike[str]) -> None:
        for name, value in weights.items():
            if not value.isfinite().all():
                raise InputError(
                    f"the {self.kind} {path} has NaN or infinite values in {printable(name)}"
                )
