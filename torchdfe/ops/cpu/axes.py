"""`ops.axes`, as the kernels take them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torchdfe.ops.axes import split_points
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
    """Return the bits of an axis, as a kernel takes them, and the points [axes, M] of each."""
    values = (points.detach() if points.requires_grad else points).numpy()
    axes = split_points(values)
    return extent(prior_llr.shape[2] // len(axes), prior_llr, largest=4), axes
