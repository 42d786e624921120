"""The failed frames that `eval --keep-failures` stores."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.link.link import Transmission
from torchdfe.link.response import ChannelResponse

FAILURES, FORMAT, VERSION = "failures.safetensors", "torchdfe-failures", "1"
_COMPLEX = ("symbols", "samples", "taps")


class Failed(NamedTuple):
    """Frames on the CPU: the fields of a `Transmission`, with each frame's own taps."""

    bits: Tensor
    symbols: Tensor
    samples: Tensor
    taps: Tensor
    noise_var: Tensor
    block: Tensor  #: each one's number among the blocks of its point

    @classmethod
    def of(cls, sent: Transmission, block: Tensor) -> "Failed":
        is_response = isinstance(sent.taps, ChannelResponse)
        taps = sent.taps.taps if is_response else sent.taps.expand(len(block), -1)
        return cls(*(values.cpu() for values in (*sent._replace(taps=taps), block)))

    def plus(self, *others: "Failed") -> "Failed":
        return Failed(*map(torch.cat, zip(self, *others, strict=True)))


class Failures:
    """The first `most` failed frames of each receiver at each SNR."""

    def __init__(self, most: int = 0) -> None:
        self.most, self.is_saved = most, True
        self.points: dict[tuple[str, float], Failed] = {}

    def wanted(self, name: str, snr: float) -> int:
        kept = self.points.get((name, snr))
        return max(self.most - (len(kept.block) if kept else 0), 0)

    def add(self, name: str, snr: float, more: Failed) -> None:
        kept = self.points.get((name, snr)) or Failed(*(values[:0] for values in more))
        # A run that was killed between two saves meets some frames again.
        rows = torch.isin(more.block, kept.block, invert=True).nonzero()[:, 0]
        rows = rows[: self.wanted(name, snr)]
        self.points[name, snr], self.is_saved = kept.plus(Failed(*(x[rows] for x in more))), False

    def save(self, path: Path) -> None:
        if self.is_saved:
            return
        tensors = Failed.plus(*self.points.values())._asdict()
        tensors |= {name: torch.view_as_real(tensors[name]) for name in _COMPLEX}
        points = json.dumps([[*point, len(kept.block)] for point, kept in self.points.items()])
        metadata = {"format": FORMAT, "version": VERSION, "points": points}
        with atomic_path(path) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, metadata))
        self.is_saved = True

    def load(self, path: Path) -> None:
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                if (metadata.get("format"), metadata.get("version")) != (FORMAT, VERSION):
                    raise ValueError(f"it is not a {FORMAT} of version {VERSION}")
                tensors = {name: file.get_tensor(name).clone() for name in Failed._fields}
            tensors |= {name: torch.view_as_complex(tensors[name]) for name in _COMPLEX}
            points = json.loads(metadata["points"])
            pieces = (values.split([count for *_, count in points]) for values in tensors.values())
            for (name, snr, _), *kept in zip(points, *pieces, strict=True):
                self.points[str(name), float(snr)] = Failed(*kept)
        except (
            safetensors.SafetensorError,
            ValueError,
            KeyError,
            TypeError,
            RuntimeError,
        ) as error:
            raise InputError(f"cannot read failed frames from {path} ({error})") from None


def read_failures(
    path: str | os.PathLike[str], receiver: str | None = None, esn0_db: float | None = None
) -> Transmission:
    """Return the frames that `eval --keep-failures` has stored, each with its own taps.

    Args:
        path: The run's folder, or its `failures.safetensors`.
        receiver: Only those that this entry of `--receiver` has failed on.
        esn0_db: Only those at this SNR.
    """
    file, failures = Path(path).expanduser(), Failures()
    if not (file := file / FAILURES if file.is_dir() else file).is_file():
        raise InputError(f"there is no {file}; `eval --keep-failures N` writes it if a frame fails")
    failures.load(file)
    chosen = [
        kept
        for (name, snr), kept in failures.points.items()
        if receiver in (None, name) and (esn0_db is None or abs(snr - esn0_db) < 1e-3)
    ]
    if not chosen:
        held = ", ".join(f"{name} at {snr:g} dB" for name, snr in failures.points)
        raise InputError(f"{file} has no such frames, but those of {held}")
    sent = Transmission(*Failed.plus(*chosen)[:-1])
    return sent._replace(taps=ChannelResponse(sent.taps)) if sent.taps.dim() > 2 else sent
