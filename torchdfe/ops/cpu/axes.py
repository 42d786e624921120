"""Splits square QAM into two independent problems, each with the square root of the points."""

import functools
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torchdfe.ops.cpu.compiler import extent


@intrinsic
def row(_: Any, points: Any, axis: Any) -> Any:
    """Return points[axis] as a bare pointer. A view would count references, across threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_helper(builder, points, values[0])
        return builder.gep(
            array.data, [builder.mul(values[1], builder.extract_value(array.shape, 1))]
        )

    return types.CPointer(points.dtype)(points, types.intp), generate


def split_axes(prior_llr: Tensor, points: Tensor) -> tuple[Any, np.ndarray]:
    """Return the bits of an axis, as a kernel takes them, and the points [axes, M] of each.

    With two axes, a point is the sum of one from each: the first has the even bits of its label
    and the second the odd ones.
    """
    values = (points.detach() if points.requires_grad else points).numpy()
    axes = _split(values.tobytes(), values.dtype)
    return extent(prior_llr.shape[2] // len(axes), prior_llr, largest=4), axes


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
