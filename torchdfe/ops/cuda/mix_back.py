"""The forward kernel for `definitions.mix_back`. A thread takes one symbol."""

import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_run
from torchdfe.ops.cuda.threads import add_scaled, load, load_number, own_run, store_number, within


@kernel
def _forward(count, shift, new, old, kept, out, size, TURN: tl.constexpr, ROWS: tl.constexpr):
    own, k = own_run(count, shift, ROWS)
    here, back, share = within(own, k, size), within(own, size - 1 - k, size), load(kept, own)
    ours = load_number(new, back if TURN else here)
    store_number(
        out, here, add_scaled(add_scaled(ours, ours, -share), load_number(old, back), share)
    )


def forward(new: Tensor, old: Tensor, kept: Tensor, turn: bool) -> Tensor:
    out = layout.empty(new)
    per_run(_forward, *new.shape, new, old, kept, out, new.shape[1], TURN=turn)
    return out
