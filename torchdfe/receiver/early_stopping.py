"""Spares blocks that have converged the remaining turbo iterations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Detection, map_tensors
from torchdfe.receiver.bcjr import Decoded

# A block has converged when each of its bits claims an error probability below 1e-5.
CONVERGED_LLR = 11.5

Pass = tuple[Detection, Decoded]


def on_unconverged(step: Callable[[Blocks, Pass], Pass], blocks: Blocks, last: Pass) -> Pass:
    """Run `step` on the blocks still in doubt; the others keep their last outputs.

    Finding them waits for the device.
    """
    detection, decoded = last
    active = (decoded.info_llr.abs().amin(1) < CONVERGED_LLR).nonzero()[:, 0]
    if len(active) == len(blocks.samples):
        return step(blocks, last)
    if not len(active):
        return last

    def pick(tensor: Tensor) -> Tensor:
        return tensor.index_select(0, active)

    def merge(old: Tensor | None, new: Tensor | None) -> Any:
        return None if old is None or new is None else old.index_copy(0, active, new)

    samples, taps, noise_var, energy = map(pick, blocks[:4])
    some = Blocks(samples, taps, noise_var, energy, torch.Size([len(active)]))
    fresh = step(some, (map_tensors(pick, detection), Decoded(*map(pick, decoded))))
    return Detection(*map(merge, detection, fresh[0])), Decoded(*map(merge, decoded, fresh[1]))
