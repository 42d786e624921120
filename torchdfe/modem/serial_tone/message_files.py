"""Writes what `torchdfe decode --waveform` finds, as it finds it."""

import csv
import itertools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchdfe.atomic import atomic_path
from torchdfe.io.npy_stream import npy_stream
from torchdfe.modem.serial_tone.follower import Gap
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.stream_receiver import DOUBTFUL, BlockReport, MessagePiece
from torchdfe.report.tables import VERSION

FILES = ("payload.bin", "bits.npy", "llr.npy", "blocks.csv", "channel.png", "constellation.png")


@dataclass
class Transcript:
    """One transmission in a few numbers."""

    number: int
    lock: Lock
    seconds: float
    bits: int = 0
    blocks: int = 0
    doubtful: int = 0  #: blocks
    ended: bool = False
    gaps: list[tuple[Gap, range]] = field(default_factory=list)  #: with the bytes lost in each
    sums: np.ndarray = field(default_factory=lambda: np.zeros(len(BlockReport._fields)))

    @property
    def mean(self) -> BlockReport:
        return BlockReport(*(self.sums / self.blocks).tolist())


def write_messages(
    parts: Iterable[MessagePiece], folder: Path, tell: Callable[[Transcript], None]
) -> None:
    """Write the files, all of which appear at the end. `tell` hears of each transmission."""
    with ExitStack() as stack:
        payload, rows = (stack.enter_context(atomic_path(folder / FILES[i])) for i in (0, 3))
        file, written = stack.enter_context(payload.open("wb")), 0
        add_bits = stack.enter_context(npy_stream(folder / FILES[1], np.uint8))
        add_llr = stack.enter_context(npy_stream(folder / FILES[2], np.float32))
        table = csv.writer(stack.enter_context(rows.open("w", newline="")), lineterminator="\n")
        table.writerow(
            ["transmission", "mode", "first_byte", *BlockReport._fields, "gap", "format_version"]
        )
        for number, group in itertools.groupby(parts, lambda part: part.number):
            told, spare, first_byte = None, np.empty(0, np.uint8), written
            for part in group:
                told = told or Transcript(number, part.lock, part.seconds)
                size, gap = (
                    part.block_bits,
                    "" if part.lock.is_first or told.blocks else "late entry",
                )
                if part.gap:
                    counts = told.blocks, told.blocks + (0 if part.frame else len(part.blocks))
                    told.gaps.append(
                        (part.gap, range(*(first_byte + x * size // 8 for x in counts)))
                    )
                    gap = part.gap.cause
                for block in part.blocks:
                    place = first_byte + told.blocks * size // 8
                    figures = [f"{x:.3f}" for x in block[:-1]] + [f"{block.expected_ber:.3g}"]
                    table.writerow([number, part.mode, place, *figures, gap, VERSION])
                    gap = "" if part.frame else gap
                    told.blocks, told.sums = told.blocks + 1, told.sums + block
                    told.doubtful += block.expected_ber * size > DOUBTFUL
                bits = (part.llr < 0).astype(np.uint8)
                add_bits(bits)
                add_llr(part.llr)
                whole, spare = np.split(joined := np.r_[spare, bits], [len(joined) // 8 * 8])
                written += file.write(np.packbits(whole, bitorder="little").tobytes())
                told.bits, told.ended = told.bits + len(bits), part.ended
            written += file.write(np.packbits(spare, bitorder="little").tobytes())
            assert told is not None
            tell(told)
