"""One sample a symbol from baseband, for frames whose pilots are too rare to follow the clock.

The power behind the matched filter peaks once a symbol, and the phase of that line is the timing
(Oerder and Meyr's estimator).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from torchdfe.modem.front_end import OVERSAMPLING, Chunks, Stream, interpolated, matched

_STEP, _REACH = 1024, 1536  # symbols between two estimates; and on each side of one


def at_symbol_rate(baseband: Chunks, rolloff: float) -> Iterator[np.ndarray]:
    stream, reach = Stream(baseband), _REACH * OVERSAMPLING
    line = np.exp(2j * np.pi * np.arange(OVERSAMPLING) / OVERSAMPLING)
    time = -float(_STEP * OVERSAMPLING)
    for step in itertools.count():
        if not stream.reaches(int(time)):
            return
        first = (int(time) // OVERSAMPLING + _STEP) * OVERSAMPLING - reach
        stream.release(first)
        filtered = matched(stream.read(first, 2 * reach), rolloff)
        powers = (np.abs(filtered) ** 2).reshape(-1, OVERSAMPLING).sum(0, dtype=np.float64)
        peak = np.angle(powers @ line) / (2 * np.pi) * OVERSAMPLING
        late = (peak - time + OVERSAMPLING / 2) % OVERSAMPLING - OVERSAMPLING / 2
        period = OVERSAMPLING + late / _STEP
        if step:
            yield interpolated(filtered, time - first + period * np.arange(_STEP)).astype(complex)
        time += period * _STEP
