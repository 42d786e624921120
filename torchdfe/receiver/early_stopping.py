"""One pass of the turbo loop, and sparing frames that have converged the remaining ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.own_parts import for_part
from torchdfe.errors import wrong_type
from torchdfe.ops import layout
from torchdfe.receiver.best_pass import Candidate
from torchdfe.torch_private import tree_leaves_with_path, tree_map_only, tree_map_with_path

# A frame has converged when each of its bits claims an error probability below 1e-5.
CONVERGED_LLR = 11.5


class Pass(NamedTuple):
    """What the parts returned for B frames. Every tensor has B rows."""

    detection: Any  #: the equalizer's output; the fields of `Detection` are those of the data
    decoded: Any
    estimate: Any = None
    cancelled: Any = None
    segments: Any = None  #: the equalizer's output as it came, if that differs; [B, C, ...] if cut
    best: Candidate | None = None  #: each frame's best pass so far, if that is kept

    @property
    def info_llr(self) -> Tensor:
        """What the receiver reports after this pass. `decoded` is the pass as it is."""
        return (self.best or self.decoded).info_llr


StopRule = Callable[[Pass], Tensor]


def has_converged(last: Pass) -> Tensor:
    """The default rule: the decoder's word, or else the weakest bit's."""
    converged = getattr(last.decoded, "converged", None)
    if converged is None:
        return ~(last.decoded.info_llr.abs().amin(1) < CONVERGED_LLR)
    return _as_flags("the decoder's converged", converged, len(last.decoded.info_llr))


def on_unconverged(
    step: Callable[[Blocks, Pass], Pass], blocks: Blocks, last: Pass, rule: StopRule
) -> Pass:
    """Run `step` on the frames that are not done; the others keep their last outputs.

    Finding them waits for the device.
    """
    count = len(blocks.samples)
    active = (~_as_flags("early_stop's result", rule(for_part(rule, last)), count)).nonzero()[:, 0]
    if len(active) == count:
        return step(blocks, last)
    if not len(active):
        return last
    before = dict(tree_leaves_with_path(last))

    def merge(path: Any, new: Any) -> Any:
        if not isinstance(new, Tensor):
            return new
        old = before.get(path)
        if not isinstance(old, Tensor) or old.shape[1:] != new.shape[1:]:
            old = new.new_zeros(count, *new.shape[1:])  # state that stopped frames never had
        return old.to(new.dtype).clone().index_copy_(0, active, new)  # `clone` keeps the layout

    def select(values: Tensor) -> Tensor:
        if layout.is_blocks_last(values):
            return values.movedim(0, -1).index_select(-1, active).movedim(-1, 0)
        return values.index_select(0, active)

    some, theirs = tree_map_only(Tensor, select, (blocks[:4], last))
    fewer = Blocks._make([*some, torch.Size([len(active)]), *blocks[5:]])
    return tree_map_with_path(merge, step(fewer, theirs))


def _as_flags(name: str, flags: Any, count: int) -> Tensor:
    if not isinstance(flags, Tensor) or flags.dtype != torch.bool or flags.shape != (count,):
        raise wrong_type(name, f"booleans [{count}], one a frame", flags)
    return flags
