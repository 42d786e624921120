"""`definitions.turn_round`, by the kernel of `mix_back`."""

from torch import Tensor

from torchdfe.ops.cpu.mix_back import blend
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.definitions.turn_round import outputs


def forward(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    future, variance = outputs(*arguments)
    launch(blend, future.shape[0], *arguments[:3], future, (*arguments[3:], variance))
    return future, variance
