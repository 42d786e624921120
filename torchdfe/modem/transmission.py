"""Turns a file into a recording, a batch of frames at a time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from torchdfe.build.links import build_frame
from torchdfe.errors import InputError
from torchdfe.io.arrays import split_variable
from torchdfe.io.payload import bit_chunks, byte_chunks
from torchdfe.io.recordings.recording import files_of, write_recording, written_format
from torchdfe.link.frame import Frame
from torchdfe.modem.bands import band_to_write, burst_waveform
from torchdfe.modem.burst import packets
from torchdfe.modem.burst.burst import Burst
from torchdfe.modem.modem import on_air
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.waveforms import check_mode, find_waveform
from torchdfe.settings.base import flag
from torchdfe.settings.recording import TransmitSettings

_BATCH_SAMPLES = 1 << 18

Message = Iterator[tuple[np.ndarray, bool]]  #: chunks of bits, and whether each is the last


@dataclass
class Sent:
    bits: int = 0
    frames: int = 0  #: or a waveform's interleaver blocks
    samples: int = 0


def transmit(settings: TransmitSettings) -> Sent:
    source, out = Path(settings.input).expanduser(), Path(settings.out).expanduser()
    source, sent = split_variable(source)[0] if settings.bits else source, Sent()
    kind = written_format(out, settings.sample_format)
    if source.resolve() in [path.resolve() for path in files_of(out)]:
        raise InputError(f"--out would overwrite the input {source}")

    def message(count: int, order: Literal["big", "little"]) -> Message:
        if settings.bits:
            return _marking_last(bit_chunks(settings.input, count), source)
        return _marking_last(byte_chunks(source, count, order), source)

    waveform, rate = None if settings.waveform else burst_waveform(out, settings), None
    if settings.waveform:
        waveform, mode = find_waveform(settings.waveform)
        layout = ModeLayout(waveform, check_mode(waveform, mode), settings.end_mark)
        samples = layout.symbols(_counted(message(1 << 16, "little"), layout, sent))
        peak = layout.peak
    else:
        frame = build_frame(settings)
        samples = _bursts(message, frame, settings, sent)
        peak = max(float(frame.constellation.points.abs().max()), 1.0)
    if waveform:
        band = band_to_write(out, waveform, settings)
        samples, rate = on_air(samples, peak, band), band.sample_rate
    elif kind.parts == 1:
        raise InputError(f"real samples, such as {kind.name}, need a --sample-rate")
    elif kind.dtype.kind != "f":
        samples = (chunk * (0.9 / peak) for chunk in samples)
    out.parent.mkdir(parents=True, exist_ok=True)
    with write_recording(out, _description(settings), settings.sample_format, rate) as append:
        for chunk in samples:
            append(chunk)
            sent.samples += len(chunk)
    return sent


def _counted(message: Message, layout: ModeLayout, sent: Sent) -> Iterator[np.ndarray]:
    for chunk, _ in message:
        sent.bits += len(chunk)
        sent.frames = -(-(sent.bits + len(layout.ending)) // layout.block_bits)
        yield chunk


def _bursts(
    message: Callable[..., Message], frame: Frame, settings: TransmitSettings, sent: Sent
) -> Iterator[np.ndarray]:
    burst = Burst(settings.preamble, settings.guard, frame.size)
    room = frame.info_bits if settings.raw else packets.capacity(frame.info_bits)
    for chunk, is_last in message(8 * max(_BATCH_SAMPLES // burst.size // 8, 1) * room, "big"):
        parts = np.split(chunk, range(room, len(chunk), room))
        last = sent.frames + len(parts) - 1 if is_last else -1
        if settings.raw:
            rows = [np.pad(part, (0, room - len(part))) for part in parts]
        else:
            numbered = enumerate(parts, sent.frames)
            rows = [packets.pack(x, at, at == last, frame.info_bits) for at, x in numbered]
        sent.bits, sent.frames = sent.bits + len(chunk), sent.frames + len(rows)
        yield burst.assemble(frame(torch.from_numpy(np.stack(rows)))).numpy()


def _marking_last(chunks: Iterator[np.ndarray], source: Path) -> Message:
    current = next(chunks, None)
    if current is None:
        raise InputError(f"{source} is empty: there is nothing to send")
    for following in itertools.chain(chunks, [None]):
        yield current, following is None  # type: ignore[misc]
        current = following


def _description(settings: TransmitSettings) -> str:
    """The flags that decode the recording."""
    values = settings.as_mapping() | {
        key: Path(getattr(settings, key)).name for key in ("modulation", "code")
    }
    left_out = {"input", "bits", "out", "raw", "sample_format", "end_mark"}
    if settings.waveform:
        left_out = values.keys() - {"waveform", "carrier"}
    elif not settings.sample_rate:
        left_out.add("symbol_rate")
    flags = [f"{flag(k)} {x}" for k, x in values.items() if k not in left_out and x is not None]
    flags += ["--no-end-mark"] * (not settings.end_mark)
    bare = "" if settings.waveform or settings.sample_rate else "One sample a symbol. "
    return f"{bare}Decode with: torchdfe decode {' '.join(flags + ['--raw'] * settings.raw)}"
