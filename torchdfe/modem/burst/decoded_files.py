"""Writes what `torchdfe decode` finds, as it finds it."""

import csv
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.errors import InputError
from torchdfe.io.npy_stream import npy_stream
from torchdfe.modem.burst.decoding import DecodedFrame
from torchdfe.modem.burst.packets import Packet, unpack
from torchdfe.modem.burst.sequence import Sequence
from torchdfe.report.tables import VERSION

FILES = ("payload.bin", "bits.npy", "llr.npy", "frames.csv", "constellation.png")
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
    summary, spare = Summary(Sequence(period)), np.empty(0, np.uint8)
    with ExitStack() as stack:
        payload = stack.enter_context(
            stack.enter_context(atomic_path(folder / FILES[0])).open("wb")
        )
        add_bits = stack.enter_context(npy_stream(folder / FILES[1], np.uint8))
        add_llr = stack.enter_context(npy_stream(folder / FILES[2], np.float32))
        scratch = stack.enter_context(atomic_path(folder / FILES[3]))
        table = csv.writer(stack.enter_context(scratch.open("w", newline="")), lineterminator="\n")
        table.writerow(["start", "esn0_db", "bits", "number", "intact", "format_version"])
        frames = _at_least_one(frames)
        for frame, packet in (
            zip(frames, repeat(None)) if raw else _in_place(frames, summary.sequence)
        ):
            llr = frame.llr[packet.payload] if packet else frame.llr
            bits = (llr < 0).astype(np.uint8)
            add_bits(bits)
            add_llr(llr)
            whole, spare = np.split(joined := np.concatenate([spare, bits]), [len(joined) // 8 * 8])
            payload.write(np.packbits(whole).tobytes())
            header = [packet.number, packet.intact] if packet else ["", ""]
            if math.isnan(frame.esn0_db):
                table.writerow(["", "", len(bits), *header, VERSION])
                continue
            table.writerow([frame.start, f"{frame.esn0_db:.2f}", len(bits), *header, VERSION])
            summary.frames, summary.bits = summary.frames + 1, summary.bits + len(bits)
            if frame.symbols is not None and len(summary.symbols) < _PLOTTED:
                summary.symbols += frame.symbols[:_PLOTTED].tolist()
        payload.write(np.packbits(spare).tobytes())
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


def draw_constellation(symbols: list[complex], points: np.ndarray, path: Path) -> None:
    from torchdfe.report import style

    figure, (axis,) = style.panels(size=(5.0, 5.2))
    seen, reach = np.array(symbols), 1.7 * np.abs(points).max()
    axis.plot(seen.real, seen.imag, ".", markersize=2, alpha=0.4, label="equalized symbols")
    axis.plot(points.real, points.imag, "k+", markersize=9, label="constellation")
    axis.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axis.set(xlabel="in phase", ylabel="quadrature", title="After the last turbo iteration")
    style.legend_below(figure, [axis])
    style.save(figure, path)
