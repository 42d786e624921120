"""Finds the next signal, by its preamble or else by its probes."""

import functools
import itertools
import math
from collections.abc import Iterator

from torchdfe.modem.front_end import OVERSAMPLING, Stream
from torchdfe.modem.serial_tone.acquisition import Acquisition
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.lock import Lock
from torchdfe.modem.serial_tone.probe_search import SPAN, ProbeSearch
from torchdfe.modem.serial_tone.synchronizer import MARGIN, probe_score
from torchdfe.modem.waveform import Waveform


class Search:
    """Preambles count from the sample `start` on, and probes from `since`."""

    def __init__(self, waveform: Waveform) -> None:
        self.waveform, self.acquisition = waveform, Acquisition(waveform)
        self.stride = self.acquisition.stride
        #: The samples before a stride that a signal found in it may need.
        self.history = 2 * self.stride + 4 * MARGIN * OVERSAMPLING

    @functools.cached_property
    def probes(self) -> ProbeSearch:
        return ProbeSearch(self.waveform)

    def next(self, stream: Stream, start: int, since: float) -> Lock | None:
        for position, readings in self.strides(stream, start, since):
            if readings:
                return self._likeliest(stream, readings)
            stream.release(position - self.history)
        return None

    def strides(
        self, stream: Stream, start: int, since: float, lost: Lock | None = None
    ) -> Iterator[tuple[int, list[Lock]]]:
        """Yield how far the search has come, and the likely readings of what it has found there."""
        for position in itertools.takewhile(stream.reaches, itertools.count(start, self.stride)):
            readings, at = self.acquisition.first(stream, position), max(position, int(since))
            until = readings[0].found_at if readings else math.inf
            least = at + SPAN * OVERSAMPLING // (4 if lost else 2)
            if at < position + self.stride and least < until and stream.reaches(least):
                earliest = max(since, position - 2 * self.stride)
                joined = self.probes.find(stream, at, earliest, until, lost)
                readings = [joined] if joined else readings
            yield position, readings

    def _likeliest(self, stream: Stream, readings: list[Lock]) -> Lock:
        def score(one: Lock) -> float:
            if len(readings) == 1 or one.mode not in self.waveform.modes:
                return one.score
            return one.score + probe_score(stream, ModeLayout(self.waveform, one.mode), one)

        return max(readings, key=score)
