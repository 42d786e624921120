"""The forward kernel for `definitions.mix_back` and `turn_round`. A row is one symbol."""

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import load_pair, own_rows, store_pair
from torchdfe.ops.definitions.mix_back import outputs


@triton.jit
def blend(count, new, old, kept, new_var, old_var, factor, out, out_var, size, ROWS: tl.constexpr):
    """Reverse `old`; or, given the variances, the result."""
    rows, live = own_rows(count, ROWS)
    block, k = rows // size, rows % size
    back, share = rows + size - 1 - 2 * k, tl.load(kept + block)
    real, imag = load_pair(new, rows if out_var is None else back)
    old_real, old_imag = load_pair(old, back)
    store_pair(out, rows, real + share * (old_real - real), imag + share * (old_imag - imag), live)
    if out_var is not None:
        variance = tl.load(new_var + block)
        variance += share * (tl.load(old_var + block) - variance)
        tl.store(out_var + block, tl.load(factor + block) * variance, live & (k == 0))


def forward(new: Tensor, old: Tensor, kept: Tensor) -> Tensor:
    out = outputs(new)
    launch(blend, out.numel(), FLAT, new, old, kept, None, None, None, out, None, out.shape[1])
    return out
