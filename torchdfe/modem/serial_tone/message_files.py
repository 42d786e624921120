"""Writes what `torchdfe decode --waveform` finds, as it finds it."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchdfe.modem.result_files import ResultFiles
from torchdfe.modem.serial_tone.follower import Gap
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.stream_receiver import DOUBTFUL, BlockReport, MessagePiece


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
    header = "transmission", "mode", "first_byte", *BlockReport._fields, "gap"
    with ResultFiles(folder, "blocks.csv", header, "little") as files:
        for number, group in itertools.groupby(parts, lambda part: part.number):
            told, first_byte = None, files.written
            for part in group:
                told, size = told or Transcript(number, part.lock, part.seconds), part.block_bits
                gap = "" if part.lock.is_first or told.blocks else "late entry"
                if part.gap:
                    counts = told.blocks, told.blocks + (0 if part.frame else len(part.blocks))
                    lost = range(*(first_byte + x * size // 8 for x in counts))
                    told.gaps.append((part.gap, lost))
                    gap = part.gap.cause
                for block in part.blocks:
                    place = first_byte + told.blocks * size // 8
                    figures = [f"{x:.3f}" for x in block[:-1]] + [f"{block.expected_ber:.3g}"]
                    files.add_row(number, part.mode, place, *figures, gap)
                    gap = "" if part.frame else gap
                    told.blocks, told.sums = told.blocks + 1, told.sums + block
                    told.doubtful += block.expected_ber * size > DOUBTFUL
                files.add(part.llr)
                told.bits, told.ended = told.bits + len(part.llr), part.ended
            files.end_message()
            assert told is not None
            tell(told)
