"""Random messages through a waveform's transmitter and the channel simulator."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdfe.modem.front_end import OVERSAMPLING, Band, shaped, to_baseband
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.stream_receiver import StreamReceiver
from torchdfe.simulation.audio_channel import AudioChannel

_SILENCE = 0.5  # seconds of noise alone, at least, on each side of a transmission


class Aired(NamedTuple):
    bits: np.ndarray  #: [blocks, bits of a block], with the message's ending
    start: float  #: the seconds at which the first block is sent
    audio: Iterator[np.ndarray]


@dataclass(frozen=True)
class AudioLink:
    """Its audio has four samples a symbol, as Appendix E asks."""

    layout: ModeLayout
    channel: AudioChannel

    @property
    def band(self) -> Band:
        waveform = self.layout.waveform
        rate = waveform.symbol_rate
        return Band(OVERSAMPLING * rate, rate, waveform.carrier, waveform.rolloff, True)

    def send(self, blocks: int, esn0_db: float, seed: list[int]) -> Aired:
        """Send one message that fills so many blocks, after a random time."""
        layout, band, random = self.layout, self.band, np.random.default_rng([*seed, 0])
        size, ending = layout.block_bits, layout.ending
        count = max(blocks, -(-len(ending) // size)) * size - len(ending)
        message = random.integers(2, size=count, dtype=np.uint8)
        pieces = np.split(message, range(size, count, size))
        quiet = np.zeros(int(_SILENCE * band.inner_rate), np.complex64)
        wait = np.zeros(random.integers(len(quiet), 2 * len(quiet)), np.complex64)
        sent = itertools.chain([wait], shaped(layout.symbols(pieces), band.rolloff), [quiet])
        start = len(wait) / band.inner_rate + len(layout.preamble) / band.symbol_rate
        seconds = start + (blocks + 2) * layout.block_seconds + 4 * _SILENCE
        # Real audio has half the baseband's power, and noise from 0 to half its sample rate.
        noise_var = layout.power / 2 * 10 ** (-esn0_db / 10) * OVERSAMPLING / 2
        audio = self.channel(sent, band, seconds, noise_var, [*seed, 1])
        return Aired(np.r_[message, ending].reshape(-1, size)[:blocks], start, audio)

    def errors(self, aired: Aired, listener: StreamReceiver, passes: int) -> np.ndarray:
        """Return the wrong bits [passes, blocks]. A block that is not found is taken as zeros."""
        wrong = np.tile(aired.bits.sum(1, dtype=np.int64), (passes, 1))
        for part in listener.parts(to_baseband(aired.audio, self.band)):
            if part.frame is None or part.mode != self.layout.mode:
                continue
            late = (part.blocks[0].seconds * (1 + 1e-6 * self.channel.clock_ppm)) - aired.start
            first = max(math.floor(late / self.layout.block_seconds + 0.5), 0)
            sent = aired.bits[first : first + len(part.blocks)]
            found = part.frame.llr.reshape(passes, -1, part.block_bits)[:, -len(part.blocks) :] < 0
            wrong[:, first : first + len(sent)] = np.count_nonzero(
                found[:, : len(sent)] != sent, axis=2
            )
        return wrong
