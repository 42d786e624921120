"""`definitions.turn_round`, by the kernel of `mix_back`."""

from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.mix_back import blend
from torchdfe.ops.definitions.turn_round import outputs


def forward(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(blend, outs[0].numel(), FLAT, *arguments, *outs, outs[0].shape[1])
    return outs
