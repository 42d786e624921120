"""The kernel for `definitions.mix_back`: a plain loop along a block."""

from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import scalars
from torchdfe.ops.definitions.mix_back import outputs


@inline
def _lerp(new: Any, old: Any, kept: Any) -> Any:
    return new + kept * (old - new)


@kernel
def _forward(queue: Any, new: Any, old: Any, kept: Any, out: Any, turn: bool) -> None:
    size, ours, theirs, mixed = new.shape[1], scalars(new), scalars(old), scalars(out)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(new))):
            share = kept[b]
            for k in range(size):
                to, back = 2 * (b * size + k), 2 * ((b + 1) * size - 1 - k)
                at = back if turn else to
                mixed[to] = _lerp(ours[at], theirs[back], share)
                mixed[to + 1] = _lerp(ours[at + 1], theirs[back + 1], share)


def forward(new: Tensor, old: Tensor, kept: Tensor, turn: bool) -> Tensor:
    out = outputs(new)
    launch(_forward, new.shape[0], new, old, kept, out, turn)
    return out
