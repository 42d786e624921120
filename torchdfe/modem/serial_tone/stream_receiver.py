"""From baseband to messages: acquire, cut frames, demodulate, and stop at the end mark."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchdfe.errors import check_count, check_number
from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.front_end import OVERSAMPLING, Stream
from torchdfe.modem.serial_tone.acquisition import Acquired, Acquisition
from torchdfe.modem.serial_tone.demodulator import Build, Demodulated, Demodulator
from torchdfe.modem.serial_tone.end_mark import MARK_BITS, find_mark
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.synchronizer import MARGIN, cuts, probe_score
from torchdfe.modem.waveform import Waveform

NOISE_BANDWIDTH = 3000.0  # in Hz, for the standard's SNR
_SPOILT = 1e-5  # a block that expects a higher BER may hold another transmission
_OVERLAID = 0.6  # the share of a last block that the next preamble may have taken


class BlockReport(NamedTuple):
    """What was found of one interleaver block. SNR and Doppler spread are those of its frame."""

    seconds: float  #: from the recording's start
    snr_db: float  #: in 3 kHz
    offset_hz: float
    clock_ppm: float  #: how much faster the transmitter's clock runs
    doppler_spread_hz: float  #: twice the rms
    expected_ber: float  #: the share of wrong bits that its LLRs expect


class MessagePiece(NamedTuple):
    """A frame's worth of a transmission. Of an unsupported mode there is one, with no frame."""

    number: int  #: of the transmission, from 1
    mode: str
    seconds: float  #: where the transmission's preamble ends
    llr: np.ndarray  #: of the next bits of the message
    blocks: list[BlockReport]
    frame: Demodulated | None
    ended: bool = False  #: whether the end mark follows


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
        self.acquisition = Acquisition(waveform)
        self.demodulator = functools.lru_cache(2)(
            lambda mode: Demodulator(ModeLayout(waveform, mode), build, device, draws)
        )

    def parts(self, stream: Stream) -> Iterator[MessagePiece]:
        position, numbers = -MARGIN * OVERSAMPLING, itertools.count(1)
        while readings := self.acquisition.next(stream, position):
            acquired = self._likeliest(stream, readings)
            position, seconds = acquired.start, acquired.start / self.rate
            if acquired.mode not in self.waveform.modes:
                yield MessagePiece(
                    next(numbers), acquired.mode, seconds, np.empty(0, np.float32), [], None
                )
                continue
            layout, number = self.demodulator(acquired.mode).layout, 0
            for frame, llr, ended in self._message(stream, acquired):
                number, cut = number or next(numbers), frame.cut
                reports = self._reports(frame, layout)
                yield MessagePiece(number, acquired.mode, seconds, llr, reports, frame, ended)
                position = int(
                    cut.start + (cut.blocks - _OVERLAID) * layout.block_size * cut.period
                )
                stream.release(position - 4 * MARGIN * OVERSAMPLING)

    def _likeliest(self, stream: Stream, readings: list[Acquired]) -> Acquired:
        def score(one: Acquired) -> float:
            if len(readings) == 1 or one.mode not in self.waveform.modes:
                return one.score
            return one.score + probe_score(stream, ModeLayout(self.waveform, one.mode), one)

        return max(readings, key=score)

    def _message(
        self, stream: Stream, acquired: Acquired
    ) -> Iterator[tuple[Demodulated, np.ndarray, bool]]:
        """Yield each frame, the LLRs of the message that it adds, and whether that has ended."""
        demodulator = self.demodulator(acquired.mode)
        layout, before, llr = demodulator.layout, None, np.empty(0, np.float32)
        mark, size = layout.ending[:MARK_BITS], layout.block_bits
        # A mark may begin in the frame before, so that one waits.
        frames = demodulator.frames(cuts(stream, layout, acquired, self.least_taps))
        for frame in self._until_interrupted(stream, acquired, frames):
            llr, held = llr[:-MARK_BITS], llr[-MARK_BITS:]
            end = find_mark(np.r_[held, frame.llr[-1]] < 0, mark, size)
            if before is not None:
                yield before, llr, False
            if end is not None:
                blocks = -((len(held) - end - len(layout.ending)) // size)
                frame = demodulator.shortened(frame, blocks)
                yield frame, np.r_[held, frame.llr[-1]][:end], True
                return
            before, llr = frame, np.r_[held, frame.llr[-1]]
        if before is not None:
            yield before, llr, False

    def _until_interrupted(
        self, stream: Stream, acquired: Acquired, frames: Iterator[Demodulated]
    ) -> Iterator[Demodulated]:
        """Stop at another preamble. The probes after it may pass for those of this transmission."""
        demodulator = self.demodulator(acquired.mode)
        for frame in frames:
            cut, heard = frame.cut, None
            block = demodulator.layout.block_size * cut.period
            if len(spoilt := np.flatnonzero(_expected_bers(frame) > _SPOILT)):
                start = max(int(cut.start + (spoilt[0] - _OVERLAID) * block), acquired.start)
                stop = int(cut.start + (spoilt[-1] + 1) * block)
                heard = self.acquisition.interruption(stream, start, stop)
            blocks = cut.blocks if heard is None else int((heard - cut.start) / block + 0.5)
            if blocks > 0:
                yield demodulator.shortened(frame, blocks)
            if blocks < cut.blocks:
                return

    def _reports(self, frame: Demodulated, layout: ModeLayout) -> list[BlockReport]:
        cut, baud = frame.cut, self.waveform.symbol_rate
        return [
            BlockReport(
                float(cut.start + index * layout.block_size * cut.period) / self.rate,
                10 * math.log10(max(frame.esn0 * baud / NOISE_BANDWIDTH, 1e-10)),
                float(cut.frequencies[index]) * baud,
                1e6 * float(OVERSAMPLING / cut.period - 1),
                frame.doppler_spread * baud,
                float(doubt),
            )
            for index, doubt in enumerate(_expected_bers(frame))
        ]


def _expected_bers(frame: Demodulated) -> np.ndarray:
    doubts = torch.from_numpy(frame.llr[-1]).abs().neg_().sigmoid_()
    return doubts.view(frame.cut.blocks, -1).mean(1).numpy()
