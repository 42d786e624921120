"""Cuts a stream of samples into frames."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from torchdfe.modem.burst.burst import Burst

_FALSE_ALARM = 1e-14  # for each position, in white noise


class FrameFinder:
    """Yields each frame's position and its samples, up to the end of its last symbol's echo.

    With an `offset`, frames follow each other from there. Without, each is found by its preamble.
    `margin` earlier samples come before them.
    After the stream, `cut_off` is the position of a frame that the end interrupted, or None.
    """

    def __init__(self, burst: Burst, length: int, offset: int | None, margin: int = 0) -> None:
        self.burst, self.length, self.offset, self.margin = burst, length, offset, margin
        self.span = burst.block_start + burst.block_size + length - 1
        self.cut_off: int | None = None

    def frames(self, chunks: Iterable[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        # The window of taps may open before the first sample, so the search starts in silence.
        lead = self.length - 1 if self.offset is None else 0
        buffer, base = np.zeros(lead + self.margin, np.complex128), -lead - self.margin
        position = self.offset or -lead
        for chunk in itertools.chain(chunks, [None]):
            if chunk is not None:
                buffer = np.concatenate([buffer, chunk])
            search = _Search(buffer, self.burst, self.length) if self.offset is None else None
            while True:
                start, found = position - base, True
                if search:
                    start, found = search.next(start, is_final=chunk is None)
                if not found or start + self.span > len(buffer):
                    break
                yield base + start, buffer[start - self.margin : start + self.span]
                gap = self.burst.size if search is None else self.span - self.length + 1
                position = base + start + gap
            if chunk is None and found and start < len(buffer):
                # On a fixed grid, less than a guard is only the channel's tail.
                is_frame = search is not None or len(buffer) - start > self.burst.guard
                self.cut_off = base + start if is_frame else None
            kept = min(start - self.margin, len(buffer))
            buffer, base, position = buffer[kept:], base + kept, base + start


class _Search:
    """Finds windows of L taps whose matched-filter energy is a large share of the samples'."""

    def __init__(self, samples: np.ndarray, burst: Burst, length: int) -> None:
        from scipy.signal import oaconvolve
        from scipy.special import betainccinv

        size = burst.preamble_size
        self.reach, self.energy, self.hits = size + length, np.empty(0), np.empty(0, int)
        if len(samples) >= size + length - 1:
            matched = oaconvolve(samples, burst.preamble().numpy()[::-1].conj(), "valid")
            self.energy = np.convolve(np.abs(matched) ** 2 / size, np.ones(length), "valid")
            power = np.convolve(np.abs(samples) ** 2, np.ones(size + length - 1), "valid")
            # In noise the share is Beta(L, P-1). The floor keeps rounding in silence from passing.
            threshold = min(max(betainccinv(length, size - 1, _FALSE_ALARM), 0.4), 0.9)
            self.hits = np.flatnonzero(
                self.energy > threshold * np.maximum(power, 1e-20 * power.max())
            )

    def next(self, start: int, is_final: bool) -> tuple[int, bool]:
        """Return the next frame's start and True; or where to search on, and False."""
        index = np.searchsorted(self.hits, start)
        if index == len(self.hits):
            return max(start, len(self.energy)), False
        hit = int(self.hits[index])
        if hit + self.reach > len(self.energy) and not is_final:
            return hit, False
        return hit + int(self.energy[hit : hit + self.reach].argmax()), True
