"""One mode of a waveform: its frames, their known symbols, and the symbols of a message."""

import copy
import functools
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from torchdfe.checks import as_complex, check_module
from torchdfe.errors import InputError, check_count
from torchdfe.link.frame import Frame
from torchdfe.link.pilots import Pilots
from torchdfe.modem.waveform import Waveform

_LEAD = 96  # known symbols before a frame that serve as its pilots, at most
SHORTEST_PROBE = 8


class ModeLayout:
    """Where a mode has its preamble, probes and data, for the transmitter and the receiver."""

    def __init__(self, waveform: Waveform, mode: str, end_mark: bool = True) -> None:
        self.waveform, self.mode, self.end_mark = waveform, mode, end_mark
        self.frame = functools.lru_cache(4)(self._frame)
        self.with_lead = functools.lru_cache(4)(self._with_lead)
        self.blocks = check_count("blocks", waveform.blocks(mode), 1)
        self.preamble = symbols_of("preamble", waveform.preamble(mode))
        self.between = symbols_of("between", waveform.between(mode))
        whole = self.frame(self.blocks)
        if not whole.pilots:
            raise InputError(f"the frames of {waveform.name} need pilots")
        self.overlap: int = getattr(whole.code, "overlap", 0)  #: bits of the frame before
        self.block_bits = (whole.info_bits - self.overlap) // self.blocks
        if whole.info_bits - self.overlap != self.blocks * (self.frame(1).info_bits - self.overlap):
            raise InputError(
                f"a frame of {waveform.name} must hold the same number of bits for each of its "
                "blocks; give each a word of its own, with Codewords(code, bits, count=blocks)"
            )
        self.block_size = whole.size // self.blocks  #: in symbols
        #: From one frame's start to the next one's, with 0 for the data.
        self.known = np.r_[whole.pilots.known.value(torch.float64).numpy(), self.between]
        data = np.flatnonzero(self.known == 0)
        if np.diff(data, prepend=-1, append=whole.size).max() <= SHORTEST_PROBE:
            raise InputError(
                f"the frames of {waveform.name} need probes: {SHORTEST_PROBE} pilots in a row"
            )
        #: The known symbols before the first frame, and before the others.
        self.leads = self.preamble[-_LEAD:], self.known[data[-1] + 1 :][-_LEAD:]
        self.power = (np.sum(np.abs(self.known) ** 2) + whole.data_size) / len(self.known)
        self.peak = max(np.abs(self.known).max(), float(whole.constellation.points.abs().max()))
        self.block_seconds = len(self.known) / self.blocks / waveform.symbol_rate

    @functools.cached_property
    def repeat(self) -> int:
        """The symbols after which the known ones repeat: those of a block, or of a frame."""
        is_alike = np.allclose(self.known, np.roll(self.known, self.block_size), atol=1e-4)
        return self.block_size if is_alike and not len(self.between) else len(self.known)

    @functools.cached_property
    def syncs(self) -> np.ndarray:
        """Where much of the sync symbols recurs in a frame."""
        from scipy.signal import correlate

        sync = np.sign(self.preamble[: self.waveform.sync_length])
        known = np.sign(np.resize(self.known, len(self.known) + len(sync) - 1))
        return np.flatnonzero(np.abs(correlate(known, sync, "valid")) > len(sync) / 2)

    def _frame(self, blocks: int) -> Frame:
        frame = self.waveform.frame(self.mode, blocks)
        check_module(f"what {type(self.waveform).__name__}.frame returns", frame, Frame)
        return frame

    def lead(self, is_first: bool) -> int:
        """Return which of the `leads` a frame has."""
        return int(not is_first and not np.array_equal(*self.leads))

    def _with_lead(self, blocks: int, lead: int) -> Frame:
        """Return a frame as the receiver takes it: with the known symbols before it."""
        frame = copy.deepcopy(self.frame(blocks))
        known = np.r_[self.leads[lead], self.known[: frame.size]]
        places = np.flatnonzero(known)
        frame.pilots = Pilots(known[places], places, frame.block_size, frame.blocks)
        frame.size = frame.pilots.size
        return frame

    @property
    def ending(self) -> np.ndarray:
        """The bits that follow a message, at least."""
        mark = [self.waveform.end_mark >> shift & 1 for shift in range(31, -1, -1)]
        return np.array(mark * self.end_mark + [0] * self.waveform.flush, np.uint8)

    def symbols(self, message: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the transmission of a message's bits, piece by piece."""
        yield self.preamble
        waiting, room = np.zeros(self.overlap, np.uint8), self.blocks * self.block_bits
        for bits in message:
            waiting = np.concatenate([waiting, bits])
            while len(waiting) > self.overlap + room:
                yield from (self._modulate(waiting, self.blocks), self.between)
                waiting = waiting[room:]
        waiting = np.concatenate([waiting, self.ending])
        left = max(-((self.overlap - len(waiting)) // self.block_bits), 1)
        waiting = np.pad(waiting, (0, self.block_bits))
        while left > self.blocks:
            yield from (self._modulate(waiting, self.blocks), self.between)
            waiting, left = waiting[room:], left - self.blocks
        yield self._modulate(waiting, left)

    def _modulate(self, bits: np.ndarray, blocks: int) -> np.ndarray:
        frame = self.frame(blocks)
        return frame(torch.from_numpy(bits[: frame.info_bits])).detach().numpy()


def symbols_of(name: str, values: object) -> np.ndarray:
    if isinstance(values, tuple | list) and not values:
        return np.empty(0, complex)
    return as_complex(f"a waveform's {name}", values).flatten().numpy().astype(complex)
