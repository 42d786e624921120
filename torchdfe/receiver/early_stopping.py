"""One pass of the turbo loop, and sparing blocks that have converged the remaining ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from torchdfe.decoders.bcjr import Decoded
from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection

# A block has converged when each of its bits claims an error probability below 1e-5.
CONVERGED_LLR = 11.5


class Pass(NamedTuple):
    """What the parts made of B frames. Every tensor has B rows."""

    detection: Detection
    decoded: Decoded
    estimate: Any = None  #: the estimator's output
    segments: Detection | None = None  #: the equalizer's own output, [B, C, ...], if it differs


def has_weak_bit(last: Pass) -> Tensor:
    return last.decoded.info_llr.abs().amin(1) < CONVERGED_LLR


def on_unconverged(
    step: Callable[[Blocks, Pass], Pass], blocks: Blocks, last: Pass, in_doubt: Tensor
) -> Pass:
    """Run `step` on the blocks still `in_doubt` [B]; the others keep their last outputs.

    Finding them waits for the device.
    """
    active = in_doubt.nonzero()[:, 0]
    if len(active) == len(blocks.samples):
        return step(blocks, last)
    if not len(active):
        return last

    def pick(tensor: Tensor) -> Tensor:
        return tensor.index_select(0, active)

    def merge(old: Any, new: Any) -> Any:
        if isinstance(old, Tensor) and isinstance(new, Tensor):
            return old.index_copy(0, active, new)
        return None if isinstance(new, Tensor) else new

    samples, taps, noise_var, energy = map(pick, blocks[:4])
    some = Blocks(samples, taps, noise_var, energy, torch.Size([len(active)]))
    return tree_map(merge, last, step(some, tree_map_only(Tensor, pick, last)))
