"""From baseband to messages: find a signal, follow it, and stop at the end mark."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.errors import check_count, check_number
from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.front_end import OVERSAMPLING, Chunks, Stream
from torchdfe.modem.serial_tone.blanker import blanked
from torchdfe.modem.serial_tone.demodulator import Build, Demodulated, Demodulator, expected_bers
from torchdfe.modem.serial_tone.end_mark import MARK_BITS, find_mark
from torchdfe.modem.serial_tone.follower import OVERLAID, Follower, Gap
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.probes import GROUP, REACH
from torchdfe.modem.serial_tone.search import Search
from torchdfe.modem.serial_tone.synchronizer import MARGIN, changes
from torchdfe.modem.waveform import Waveform

NOISE_BANDWIDTH = 3000.0  # in Hz, for the standard's SNR
DOUBTFUL = 0.5  #: wrong bits that a block's LLRs expect
_HOPELESS = 0.01  # a late entry needs a block that expects a lower BER
_HELD = 64  # frames of a late entry that may wait for the end mark to show where bytes begin


class BlockReport(NamedTuple):
    """What was found of one interleaver block. SNR and Doppler spread are those of its frame."""

    seconds: float  #: from the recording's start
    snr_db: float  #: in 3 kHz
    offset_hz: float
    clock_ppm: float  #: how much faster the transmitter's clock runs
    doppler_spread_hz: float  #: twice the rms
    expected_ber: float  #: the share of wrong bits that its LLRs expect


class MessagePiece(NamedTuple):
    """Some blocks of a transmission. Of an unsupported mode there is one piece, with none."""

    number: int  #: of the transmission, from 1
    lock: Lock  #: by which it was found
    seconds: float  #: where its first block begins
    llr: np.ndarray  #: of the next bits of the message
    blocks: list[BlockReport]
    block_bits: int = 0
    frame: Demodulated | None = None  #: they are its last blocks. Lost blocks have none.
    gap: Gap | None = None  #: the one in which the blocks were lost, or which they follow
    ended: bool = False  #: whether the end mark follows

    @property
    def mode(self) -> str:
        return self.lock.mode


class StreamReceiver:
    """Finds a waveform's transmissions in baseband, and yields their messages piece by piece."""

    def __init__(
        self,
        waveform: Waveform,
        build: Build,
        device: torch.device,
        least_taps: int = 16,
        draws: bool = False,
    ) -> None:
        self.waveform = waveform
        self.least_taps = check_count("--channel-length", least_taps, 1, MAX_TRACKED_TAPS)
        self.rate = OVERSAMPLING * check_number("symbol_rate", waveform.symbol_rate, 1e-3, 1e12)
        self.search = Search(waveform)
        self.demodulator = functools.lru_cache(2)(
            lambda mode: Demodulator(ModeLayout(waveform, mode), build, device, draws)
        )

    def parts(self, baseband: Chunks) -> Iterator[MessagePiece]:
        stream, numbers = Stream(blanked(baseband)), itertools.count(1)
        position = since = float(-MARGIN * OVERSAMPLING)
        has_ended = False
        while lock := self.search.next(stream, int(position), since):
            follows = not lock.is_first and lock.since < since + self.search.stride
            may_be_flush = has_ended and follows
            # Should nothing come of it, the search goes on from here.
            position = since = (
                lock.start if lock.is_first else lock.found_at + self.search.stride / 2
            )
            stream.release(lock.found_at - 2 * self.search.history)
            if lock.mode not in self.waveform.modes:
                nothing = np.empty(0, np.float32)
                yield MessagePiece(next(numbers), lock, lock.start / self.rate, nothing, [])
                continue
            layout, number = self.demodulator(lock.mode).layout, 0
            # A sync word that recurs must not be found again in the last block.
            overlaid = REACH if len(layout.syncs) else OVERLAID * layout.block_size
            pieces = self._message(self._blocks(stream, lock), layout)
            for piece in pieces if lock.is_first else _whole_bytes(pieces, layout):
                # Some modems send more blocks of zeros after the end mark.
                may_be_flush = may_be_flush and int(np.sum(piece.llr < 0)) <= 0.1 * len(piece.llr)
                if piece.blocks and not may_be_flush:
                    number, has_ended = number or next(numbers), piece.ended
                    yield piece._replace(number=number)
                if piece.frame:
                    cut = piece.frame.cut
                    since = max(since, cut.start + cut.blocks * layout.block_size * cut.period)
                    position = max(position, since - overlaid * cut.period)
                    stream.release(int(position) - self.search.history)

    def _blocks(self, stream: Stream, lock: Lock) -> Iterator[MessagePiece]:
        """Yield each block once and in its place, with LLRs of 0 for those that were lost.

        Until a late entry decodes, its pieces have no blocks.
        """
        demodulator = self.demodulator(lock.mode)
        layout, follower = demodulator.layout, Follower(stream, self.search, demodulator)
        done = 0 if lock.is_first else None  # the next block's number
        size, seconds, gap = layout.block_bits, None, None
        for frame, new_gap, _ in follower.frames(lock._replace(taps=self.least_taps)):
            cut, gap = frame.cut, gap or new_gap
            first = cut.first if done is None else max(cut.first, done - cut.lock.block)
            if first >= cut.blocks:
                continue
            if done is None:
                if (first := _entry(frame, layout)) == cut.blocks:
                    yield MessagePiece(0, lock, 0.0, frame.llr[-1, :0], [], frame=frame)
                    continue
                done, gap = cut.lock.block + first, None
            reports = self._reports(frame, layout, done - cut.lock.block, first)
            seconds = reports[0].seconds if seconds is None else seconds
            if lost := cut.lock.block + first - done:
                llr = np.zeros(lost * size, np.float32)
                yield MessagePiece(0, lock, seconds, llr, reports[:lost], size, None, gap)
                gap = None
            llr = frame.llr[-1, first * size :]
            yield MessagePiece(0, lock, seconds, llr, reports[lost:], size, frame, gap)
            done, gap = cut.lock.block + cut.blocks, None

    def _message(
        self, pieces: Iterator[MessagePiece], layout: ModeLayout
    ) -> Iterator[MessagePiece]:
        """Stop at the end mark. It may begin in the piece before, so that one waits."""
        mark, size, before = layout.ending[:MARK_BITS], layout.block_bits, None
        for piece in pieces:
            held = piece.llr[:0] if before is None else before.llr[-MARK_BITS:]
            if before is not None:
                yield before._replace(llr=before.llr[:-MARK_BITS])
            before = piece._replace(llr=np.r_[held, piece.llr])
            end = find_mark(before.llr < 0, mark, size)
            if end is not None and (frame := piece.frame):
                count = min(-((len(held) - end - len(layout.ending)) // size), len(piece.blocks))
                first = frame.cut.blocks - len(piece.blocks)
                frame = self.demodulator(piece.mode).shortened(frame, first + count)
                llr = np.r_[held, frame.llr[-1, first * size :]][:end]
                reports = self._reports(frame, layout, first, first)
                yield piece._replace(llr=llr, blocks=reports, frame=frame, ended=True)
                return
        if before is not None:
            yield before

    def _reports(
        self, frame: Demodulated, layout: ModeLayout, start: int, first: int
    ) -> list[BlockReport]:
        """Describe a frame's blocks from `start` on, of which those before `first` were lost."""
        cut, baud = frame.cut, self.waveform.symbol_rate
        block, sign = layout.block_size * cut.period, -1 if cut.lock.is_mirrored else 1
        bers = _beside_breaks(frame, block)
        return [
            BlockReport(
                float(cut.start + index * block) / self.rate,
                10 * math.log10(max(frame.esn0 * baud / NOISE_BANDWIDTH, 1e-10)),
                sign * cut.frequency(cut.start + (index + 0.5) * block) * baud,
                1e6 * float(OVERSAMPLING / cut.period - 1),
                frame.doppler_spread * baud,
                float(bers[index]) if index >= first else 0.5,
            )
            for index in range(start, cut.blocks)
        ]


def _beside_breaks(frame: Demodulated, block: float) -> np.ndarray:
    """Return the blocks' expected BERs, but judge those that may hold a break by the first pass.

    There the tracker can fit the channel to wrong decisions, which later passes are then sure of.
    """
    cut = frame.cut
    breaks = [cut.lock.until, *(time for time, is_abrupt in changes(cut) if is_abrupt)]
    breaks += [] if cut.lock.is_first else [cut.lock.since]
    middles = cut.start + (np.arange(cut.blocks) + 0.5) * block
    is_near = np.abs(middles[:, None] - breaks).min(1) < block / 2 + 2 * GROUP * cut.period
    first = expected_bers(frame.llr[0], cut.blocks)
    return np.maximum(frame.expected_bers, first * is_near)


def _entry(frame: Demodulated, layout: ModeLayout) -> int:
    """Return the block with which a late entry begins: a whole one, or one that decodes anyway."""
    cut, bers = frame.cut, frame.expected_bers
    if bers[cut.first :].min() > _HOPELESS:
        return cut.blocks
    is_whole = cut.start + (cut.first * layout.block_size - GROUP) * cut.period > cut.lock.since
    return cut.first + (not is_whole and bers[cut.first] * layout.block_bits > DOUBTFUL)


def _whole_bytes(pieces: Iterator[MessagePiece], layout: ModeLayout) -> Iterator[MessagePiece]:
    """Where a block may begin within a byte, a late entry counts its bytes back from the end."""
    for piece in pieces:
        if piece.blocks and layout.block_bits % 8:
            held = [piece, *itertools.islice(pieces, _HELD)]
            spare = sum(len(x.llr) for x in held) % 8 if held[-1].ended else 0
            yield from itertools.chain([piece._replace(llr=piece.llr[spare:])], held[1:], pieces)
        else:
            yield piece
