"""The kernel for `definitions.mix_back` and `turn_round`: a plain loop along a block."""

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
def blend(queue: Any, new: Any, old: Any, kept: Any, out: Any, variances: Any) -> None:
    """Reverse `old`; or, given the variances and a place for their blend, the result."""
    size, ours, theirs, mixed = new.shape[1], scalars(new), scalars(old), scalars(out)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(new))):
            share = kept[b]
            for k in range(size):
                to, back = 2 * (b * size + k), 2 * ((b + 1) * size - 1 - k)
                at = to if variances is None else back
                mixed[to] = _lerp(ours[at], theirs[back], share)
                mixed[to + 1] = _lerp(ours[at + 1], theirs[back + 1], share)
            if variances is not None:
                new_var, old_var, factor, out_var = variances
                out_var[b] = factor[b] * _lerp(new_var[b], old_var[b], share)


def forward(new: Tensor, old: Tensor, kept: Tensor) -> Tensor:
    out = outputs(new)
    launch(blend, new.shape[0], new, old, kept, out, None)
    return out
