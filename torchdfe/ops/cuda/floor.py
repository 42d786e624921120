"""The forward kernel for `definitions.floor`."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import maximum
from torchdfe.ops.definitions.floor import outputs


@triton.jit
def _forward(
    count, predicted, future_var, unsafe, beta, kept, floored,
    ROWS: tl.constexpr, FIXED: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    vc, flag = tl.load(predicted + rows), tl.load(unsafe + rows)
    share = tl.full([ROWS], FIXED, vc.dtype) if beta is None else tl.load(beta + rows)
    tl.store(kept + rows, flag * vc, live)
    tl.store(floored + rows, flag * maximum(vc, share * tl.load(future_var + rows)), live)


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_forward, len(outs[0]), FLAT, *arguments[:4], *outs, FIXED=arguments[4])
    return outs
