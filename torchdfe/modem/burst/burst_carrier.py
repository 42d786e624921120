"""Removes the carrier's offset from a stream of bursts.

A Zadoff-Chu preamble takes an offset for a delay, so its fit gives only a coarse value. The phase
that it gains from one burst to the next gives a fine one, but for whole cycles.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchdfe.modem.burst.burst import Burst
from torchdfe.modem.burst.frame_finder import FrameFinder
from torchdfe.modem.front_end import Chunks
from torchdfe.modem.serial_tone.acquisition import MAX_OFFSET

_POOLED = 3  # bursts on each side
_FINE = 16  # offsets that are tried for each cycle over a preamble
_EVIDENCE = 12.0  # nats, for an offset against none
_TRIED = 64  # bursts that must all be free of an offset, for the rest to be left alone


class _Seen(NamedTuple):
    start: int
    samples: np.ndarray  #: of the preamble and its echo
    scores: np.ndarray  #: the log likelihood of each offset


def without_offset(chunks: Chunks, ahead: Chunks, burst: Burst, length: int) -> Chunks:
    """`ahead` is the same stream once more, in which bursts of L taps are looked for."""
    offsets = _Offsets(burst, length).of(ahead)
    first = list(itertools.islice(offsets, _TRIED))
    if not any(offset for _, offset in first):
        return chunks
    return _unwound(chunks, itertools.chain(first, offsets))


def _unwound(chunks: Chunks, offsets: Iterator[tuple[int, float]]) -> Iterator[np.ndarray]:
    done, phase, current, coming = 0, 0.0, 0.0, next(offsets, None)
    for chunk in chunks:
        frequencies = np.full(len(chunk), current)
        while coming and coming[0] < done + len(chunk):
            frequencies[max(coming[0] - done, 0) :] = current = coming[1]
            coming = next(offsets, None)
        cycles = phase + np.cumsum(frequencies)
        yield chunk * np.exp(-2j * np.pi * cycles)
        done, phase = done + len(chunk), cycles[-1] % 1


class _Offsets:
    def __init__(self, burst: Burst, length: int) -> None:
        from scipy.linalg import convolution_matrix

        size = burst.preamble_size
        # An offset moves the taps that the finder sees by up to `margin`.
        self.margin = min(int(MAX_OFFSET * size) + 1, size // 8)
        self.burst, self.finder = burst, FrameFinder(burst, length, None, self.margin)
        self.reach = length + 2 * self.margin
        model = convolution_matrix(burst.preamble().numpy(), self.reach)
        self.basis, self.freedom = np.linalg.qr(model)[0].conj(), size - 1
        self.bins = np.arange(-_FINE * self.margin, _FINE * self.margin + 1)
        self.grid = self.bins / (_FINE * size)

    def of(self, chunks: Chunks) -> Iterator[tuple[int, float]]:
        """Yield each burst's start, and its offset in cycles a symbol."""
        near = collections.deque[_Seen | None]([None] * (2 * _POOLED + 1), 2 * _POOLED + 1)
        for seen in itertools.chain(self._seen(chunks), [None] * _POOLED):
            near.append(seen)
            if own := near[_POOLED]:
                run = [
                    other
                    for index, other in enumerate(near, -_POOLED)
                    if other and abs(other.start - own.start - index * self.burst.size) < self.reach
                ]
                yield own.start - self.margin, self._offset(run, own.start)

    def _seen(self, chunks: Chunks) -> Iterator[_Seen]:
        for start, frame in self.finder.frames(chunks):
            samples = frame[: len(self.basis)]
            samples = np.pad(samples, (0, len(self.basis) - len(samples))) / np.abs(frame).max()
            fitted = self._fitted(samples)
            left = np.maximum(np.vdot(samples, samples).real - fitted, 1e-9 * fitted.max())
            yield _Seen(start, samples, -self.freedom * np.log(left))

    def _fitted(self, samples: np.ndarray) -> np.ndarray:
        """Return the energy that the taps explain at each offset, by way of its autocorrelation."""
        from scipy import fft

        spectra = fft.fft(samples * self.basis.T, fft.next_fast_len(2 * len(samples)))
        lags = fft.ifft((np.abs(spectra) ** 2).sum(0))[: len(samples)]
        return 2 * fft.fft(lags, _FINE * self.burst.preamble_size)[self.bins].real - lags[0].real

    def _offset(self, run: list[_Seen], start: int) -> float:
        scores, period = np.sum([seen.scores for seen in run], axis=0), self.burst.size
        best, turns = int(np.argmax(scores)), []
        for earlier, later in itertools.pairwise(run):
            shift = later.start - earlier.start - period
            if abs(shift) < self.reach and start in (earlier.start, later.start):
                a, b = np.roll(earlier.samples, -shift), later.samples
                turns.append(np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b)))
        turn = np.mean(turns) if turns else 0j
        if abs(turn) < 0.5:  # one burst alone, or a channel that is new in each
            is_clear = scores[best] - scores[len(scores) // 2] > _EVIDENCE
            return float(self.grid[best]) if is_clear else 0.0
        angle = np.angle(turn) / (2 * np.pi)
        cycles = angle + round(self.grid[best] * period - angle)
        # What turns a block by less than the noise does is left in it.
        doubt = np.sqrt(max(1 / abs(turn) ** 2 - 1, 1e-9) / len(self.basis)) / (2 * np.pi)
        return float(cycles / period) if abs(cycles) > 4 * doubt else 0.0
