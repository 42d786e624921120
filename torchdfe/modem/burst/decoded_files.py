"""Writes what `torchdfe decode` finds, as it finds it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError
from torchdfe.modem.burst.decoding import DecodedFrame
from torchdfe.modem.burst.packets import Packet, unpack
from torchdfe.modem.burst.sequence import Sequence
from torchdfe.modem.result_files import ResultFiles

_PLOTTED = 6000
_HELD = 1024  # damaged frames


@dataclass
class Summary:
    sequence: Sequence
    frames: int = 0
    bits: int = 0
    symbols: list[complex] = field(default_factory=list)  #: the first few, for the plot


def write_decoded(frames: Iterable[DecodedFrame], folder: Path, raw: bool, period: int) -> Summary:
    """Write the files, all of which appear at the end, and none if no frame was found."""
    summary, header = Summary(Sequence(period)), ("start", "esn0_db", "bits", "number", "intact")
    frames = _at_least_one(frames)
    placed = zip(frames, repeat(None)) if raw else _in_place(frames, summary.sequence)
    with ResultFiles(folder, "frames.csv", header, "big") as files:
        for frame, packet in placed:
            files.add(llr := frame.llr[packet.payload] if packet else frame.llr)
            if math.isnan(frame.esn0_db):
                files.add_row("", "", len(llr), "", False)
                continue
            numbering = (packet.number, packet.intact) if packet else ("", "")
            files.add_row(frame.start, f"{frame.esn0_db:.2f}", len(llr), *numbering)
            summary.frames, summary.bits = summary.frames + 1, summary.bits + len(llr)
            if frame.symbols is not None and len(summary.symbols) < _PLOTTED:
                summary.symbols += frame.symbols[:_PLOTTED].tolist()
        files.end_message()
    return summary


def _in_place(
    frames: Iterable[DecodedFrame], sequence: Sequence
) -> Iterator[tuple[DecodedFrame, Packet]]:
    """Yield the frames, and one with LLRs of 0 and an SNR of NaN for each that is missing.

    Damaged frames have no number. They wait for the next intact one, and are placed by their time.
    """
    held: list[tuple[DecodedFrame, Packet]] = []
    for frame in frames:
        packet = unpack((frame.llr < 0).astype(np.uint8))
        missing = sequence.add(packet, frame.start)
        held.append((frame, packet))
        if packet.intact or len(held) > _HELD:
            blank = DecodedFrame(0, math.nan, np.zeros_like(frame.llr), None)
            lost = blank, unpack(blank.llr.astype(np.uint8))
            for behind, one in zip(reversed(range(len(held))), held, strict=True):
                later = round((frame.start - one[0].start) / sequence.period) - behind
                before = missing - min(max(later, 0), missing)
                yield from [lost] * before + [one]
                missing -= before
            held = []
    yield from held


def _at_least_one(frames: Iterable[DecodedFrame]) -> Iterator[DecodedFrame]:
    frame = None
    for frame in frames:
        yield frame
    if frame is None:
        raise InputError(
            "the recording holds no whole frame; check that it has one sample a symbol or a "
            "--sample-rate, and that --preamble, --guard and --block-size are the transmitter's. "
            "For another modem's signal, give its --waveform"
        )
