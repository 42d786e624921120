"""Sets static crashes and dropouts to zero, which all later stages take as an erasure."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdfe.modem.front_end import Chunks

# In samples: what is averaged to find a crash, and to find its ends; and how far the usual power
# is taken from, every `_STEP`. That is the upper quartile, so a crash may last half of the reach.
_BLOCK, _EDGE, _STEP, _REACH = 16, 9, 256, 2048
_CRASH, _CRASH_EDGE, _DROPOUT = 8.0, 4.0, 1e-3  # times the usual power
_SMEAR = 6  # samples on each side, whose output of the matched filter an erasure spoils


def blanked(baseband: Chunks) -> Iterator[np.ndarray]:
    held = silence = np.zeros(_REACH, np.complex64)
    for chunk in itertools.chain(baseband, [None]):
        left = len(held) - _REACH
        held = np.concatenate([held, *([silence] * 2 if chunk is None else [chunk])])
        if (count := (len(held) - 2 * _REACH) // _STEP * _STEP) > 0:
            samples = _blank(held[: count + 2 * _REACH])
            yield samples[:left] if chunk is None else samples
            held = held[count:]


def erased(baseband: np.ndarray) -> np.ndarray:
    """Return which of the matched filter's outputs have lost too much."""
    from scipy.ndimage import maximum_filter1d

    return np.asarray(maximum_filter1d(baseband == 0, 2 * _SMEAR + 1))


def _blank(samples: np.ndarray) -> np.ndarray:
    """Return all but the `_REACH` samples at each end."""
    from scipy.ndimage import maximum_filter1d

    powers, inner = np.abs(samples) ** 2, slice(_REACH, -_REACH)
    blocks = powers.reshape(-1, _BLOCK) @ np.full(_BLOCK, 1 / _BLOCK, np.float32)
    around = sliding_window_view(blocks, (2 * _REACH + _STEP) // _BLOCK)[:: _STEP // _BLOCK]
    rank = around.shape[1] * 3 // 4
    usual = np.partition(around, rank)[:, rank].repeat(_STEP // _BLOCK)
    blocks = blocks[_REACH // _BLOCK : -_REACH // _BLOCK]
    is_odd = (blocks > _CRASH * usual) | (blocks < _DROPOUT * usual)
    if not is_odd.any():
        return samples[inner]
    usual, is_near = usual.repeat(_BLOCK), maximum_filter1d(is_odd, 5).repeat(_BLOCK)
    near = np.convolve(powers, np.full(_EDGE, 1 / _EDGE, np.float32), "same")[inner]
    is_lost = is_near & ((near > _CRASH_EDGE * usual) | (near < _DROPOUT * usual))
    return np.where(is_lost, 0, samples[inner])
