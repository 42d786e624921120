"""Finds the samples that are no measurements: gaps, marks of over-range, spikes and headers."""

import numpy as np

from torchdfe.captures.least_squares import minimum_phase
from torchdfe.io.recordings.recording import Recording

_BLOCK = 512  # symbols; the shortest signal fills one
_MARK = 1e30  # instruments write 9.9e37 for a sample over range
# In units of the signal's level: the least size of an outlier that stands apart, and of any.
_APART, _ANY = 2.5, 12.0
_STEP = 1.5  # from the next smaller sample, by which it stands apart
SPAN = 64  # samples around an erased one that predict it
_KEPT = 256  # of each chunk's largest samples


def sound_range(recording: Recording, per_symbol: float) -> tuple[complex, float]:
    """Return the centre of the samples, and the distance from it beyond which one is an outlier.

    The level is the upper quartile of the loudest block, so that a burst amid silence is none.
    """
    block, centre, level, largest = round(_BLOCK * per_symbol), None, 0.0, [np.zeros(1)]
    for chunk in recording.chunks(block * max((1 << 18) // block, 1), has_gaps=True):
        chunk = chunk[np.abs(chunk) < _MARK]
        if not len(chunk):
            continue
        if centre is None:
            centre = complex(np.median(chunk.real), np.median(chunk.imag))
        sizes = np.abs(chunk - (centre if np.iscomplexobj(chunk) else centre.real))
        if len(sizes) >= block or not level:
            blocks = np.resize(sizes, (max(len(sizes) // block, 1), block))
            level = max(level, np.quantile(blocks, 0.75, axis=1).max())
        largest.append(np.partition(sizes, -min(_KEPT, len(sizes)))[-_KEPT:].copy())
    sizes = np.sort(np.concatenate(largest)).astype(float)[1:]
    steps = sizes[1:][sizes[1:] > np.maximum(_STEP * sizes[:-1], _APART * level)]
    return centre or 0j, float(min(_ANY * level, 0.99 * steps.min(initial=np.inf))) or _MARK


def fill(samples: np.ndarray, erased: np.ndarray) -> None:
    """Replace the zeros at `erased` by the likeliest values, given the samples' spectrum."""
    from scipy.linalg import solveh_banded
    from scipy.signal import oaconvolve, welch

    reach = SPAN // 2
    for _ in range(2):  # the zeros raise the floor of the first spectrum
        power = welch(samples, nperseg=SPAN, detrend=False, return_onesided=False)[1].astype(float)
        root: np.ndarray = np.fft.ifft(1 / minimum_phase(power + 1e-6 * power.max() + 1e-30))[
            :reach
        ]
        root = root if np.iscomplexobj(samples) else root.real
        precision = np.correlate(root, root, "full")
        gaps = np.array([np.roll(erased, -n) - erased for n in range(min(reach, len(erased)))])
        bands = np.r_[precision[reach - 1 :], 0][np.where((gaps >= 0) & (gaps < reach), gaps, -1)]
        pulls = oaconvolve(samples, precision, "same")[erased]
        samples[erased] -= solveh_banded(bands, pulls, lower=True)
