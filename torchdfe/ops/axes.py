"""Splits square QAM into two independent problems, each with the square root of the points."""

import functools

import numpy as np


def split_points(points: np.ndarray) -> np.ndarray:
    """Return the points [axes, M] of one axis, or of two.

    With two, a point is the sum of one from each: the first has the even bits of its label and the
    second the odd ones.
    """
    return _split(points.tobytes(), points.dtype)


@functools.lru_cache(maxsize=64)
def _split(data: bytes, dtype: np.dtype) -> np.ndarray:
    points = np.frombuffer(data, dtype)
    bits = len(points).bit_length() - 1
    if bits % 2 == 0:
        by_axis = points.reshape([2] * bits).transpose(*range(0, bits, 2), *range(1, bits, 2))
        grid = by_axis.reshape(2 ** (bits // 2), -1)
        across, up = grid[:, 0].real, 1j * grid[0].imag
        if (grid == across[:, None] + up).all():
            return np.array([across, up], dtype)
    return points[None].copy()
