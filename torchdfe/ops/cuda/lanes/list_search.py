"""Runs the kernels for `definitions.list_search`."""

from typing import Any

import torch
import triton
from torch import Tensor

from torchdfe.ops.cuda.lanes import list_passes, list_trellis
from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.definitions.list_search import outputs
from torchdfe.ops.fallback import TooLargeError
from torchdfe.ops.layout import contiguous

_PER_THREAD = 2
_MAX_WIDTH = 8192  # a gather passes its whole tile through shared memory


class _Trellis:
    """Searches, smooths, and keeps what the adjoints need."""

    def __init__(self, *arguments: Any) -> None:
        filtered, causal, *self.model, pruned, points, survivors, limit = arguments
        (self.blocks, size, reach), bits = causal.shape, len(points).bit_length() - 1
        depth, ring = max((survivors - 1).bit_length(), 1), triton.next_power_of_2(max(reach, 2))
        width = max(len(points), ring) << depth
        if width > _MAX_WIDTH:
            raise TooLargeError
        self.tiles = tiling(width, pruned.dtype, _PER_THREAD)
        steps, shared = (self.blocks, size), size if self.model[2].shape[1] == 1 else 1
        self.floats = pruned.new_empty(*steps, list_trellis.FLOATS.value, 1 << depth)
        self.indices = pruned.new_empty(*steps, len(points) + 1, 1 << depth, dtype=torch.int32)
        self.stored = points, self.floats, self.indices
        common = {"Q": bits, "DEPTH": depth, "COMPLEX": points.is_complex()}
        self.searching = (size, reach, shared, survivors), common | {"RING": ring}
        self.smoothing = (size, shared, survivors), common | {"LIMIT": limit}

        self.outs = outputs(*arguments)
        self.run(list_trellis.search, self.searching, filtered, causal, *self.model, *self.stored)
        self.run(list_passes.smooth, self.smoothing, *self.model, pruned, *self.stored, *self.outs)

    def run(self, kernel: Any, settings: tuple[Any, Any], *tensors: Tensor) -> None:
        launch(kernel, self.blocks, self.tiles, *tensors, *settings[0], **settings[1])


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    return _Trellis(*arguments).outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    arguments = tuple(contiguous(x) if torch.is_tensor(x) else x for x in arguments)
    # Searching again is cheaper than keeping the trellis of every pass.
    trellis, (precision, _, variances, prior_llr, pruned) = _Trellis(*arguments), arguments[2:7]
    model, stored = trellis.model, trellis.stored
    scratch = torch.empty_like(trellis.floats), pruned.new_empty(trellis.indices.shape)
    priors_bar, pruned_bar = (x.new_empty(x.shape) for x in (prior_llr, pruned))
    tensors = *gradients, *model, pruned, *stored, *scratch, priors_bar, pruned_bar
    trellis.run(list_passes.smooth_adjoint, trellis.smoothing, *tensors)
    outs = [x.new_empty(x.shape) for x in (*arguments[:4], precision, prior_llr)]
    tensors = gradients[2], *model, *stored, *scratch, *outs
    trellis.run(list_passes.search_adjoint, trellis.searching, *tensors)
    return [*outs[:4], outs[4].sum_to_size(variances.shape), outs[5] + priors_bar, pruned_bar]
