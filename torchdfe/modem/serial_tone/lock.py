"""What the receiver knows of a signal at the start of a frame."""

import math
from typing import NamedTuple

import numpy as np

from torchdfe.modem.front_end import OVERSAMPLING, Stream, matched, phasors
from torchdfe.modem.serial_tone.clock import Clock


class Lock(NamedTuple):
    """Reception can begin from it, or begin again. Times are samples of the stream."""

    mode: str
    found_at: int  #: where the sync symbols or the probes were found
    start: float  #: the frame's first symbol
    frequency: float  #: in cycles a symbol
    is_mirrored: bool  #: whether the spectrum is, as in the wrong sideband
    score: float = 0.0  #: the symbols' worth of received power that the preamble explains
    is_first: bool = True  #: whether the frame follows the preamble
    block: int = 0  #: the number of the frame's first block in its transmission
    since: float = -math.inf  #: the samples before it are erased
    until: float = math.inf  #: and those from it on
    period: float = OVERSAMPLING  #: samples for each symbol
    drift: float = 0.0
    clock: Clock | None = None
    taps: int = 1  #: to estimate, at least

    def read(self, stream: Stream, start: int, count: int) -> np.ndarray:
        samples = stream.read(start, count)
        samples[: int(np.clip(self.since - start, 0, count))] = 0
        samples[int(np.clip(self.until - start, 0, count)) :] = 0
        return samples.conj() if self.is_mirrored else samples

    def filtered(self, stream: Stream, start: int, count: int, rolloff: float) -> np.ndarray:
        """Return the matched filter's output, at this frequency."""
        turns = phasors(-self.frequency / OVERSAMPLING * np.arange(count))
        return matched(self.read(stream, start, count) * turns, rolloff)
