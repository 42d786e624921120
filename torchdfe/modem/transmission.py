"""Turns a file into a recording, a batch of frames at a time."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.errors import InputError
from torchdfe.io.arrays import split_variable
from torchdfe.link.assembly import build_frame
from torchdfe.modem import packets
from torchdfe.modem.burst import Burst
from torchdfe.modem.payload import bit_chunks, byte_chunks
from torchdfe.modem.recordings import files_of, write_recording
from torchdfe.settings.base import flag
from torchdfe.settings.recording import TransmitSettings

_BATCH_SAMPLES = 1 << 18


class Sent(NamedTuple):
    bits: int
    frames: int
    samples: int


def transmit(settings: TransmitSettings) -> Sent:
    frame = build_frame(settings)
    source, out = Path(settings.input).expanduser(), Path(settings.out).expanduser()
    source = split_variable(source)[0] if settings.bits else source
    if source.resolve() in [path.resolve() for path in files_of(out)]:
        raise InputError(f"--out would overwrite the input {source}")
    burst = Burst(settings.preamble, settings.guard, frame.block_size)
    room = frame.info_bits if settings.raw else packets.capacity(frame.info_bits)
    count = 8 * max(_BATCH_SAMPLES // burst.size // 8, 1) * room
    chunks = bit_chunks(settings.input, count) if settings.bits else byte_chunks(source, count)
    bits = frames = 0
    out.parent.mkdir(parents=True, exist_ok=True)
    with write_recording(out, _description(settings)) as append:
        for chunk, is_last in _marking_last(chunks, source):
            parts = np.split(chunk, range(room, len(chunk), room))
            rows = [
                np.pad(part, (0, room - len(part)))
                if settings.raw
                else packets.pack(
                    part, frames + i, is_last and i == len(parts) - 1, frame.info_bits
                )
                for i, part in enumerate(parts)
            ]
            append(burst.assemble(frame(torch.from_numpy(np.stack(rows)))).numpy())
            bits, frames = bits + len(chunk), frames + len(rows)
    return Sent(bits, frames, frames * burst.size)


def _marking_last(chunks: Iterator[np.ndarray], source: Path) -> Iterator[tuple[np.ndarray, bool]]:
    current = next(chunks, None)
    if current is None:
        raise InputError(f"{source} is empty: there is nothing to send")
    for following in itertools.chain(chunks, [None]):
        yield current, following is None  # type: ignore[misc]
        current = following


def _description(settings: TransmitSettings) -> str:
    """The flags that decode the recording."""
    values = settings.as_mapping() | {"modulation": Path(settings.modulation).name}
    shared = {
        k: x
        for k, x in values.items()
        if k not in ("input", "bits", "out", "raw") and x is not None
    }
    flags = [f"{flag(name)} {value}" for name, value in shared.items()] + ["--raw"] * settings.raw
    return f"One sample a symbol. Decode with: torchdfe decode {' '.join(flags)}"
