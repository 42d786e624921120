"""Kernels for `definitions.cancel`. A row is one output."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.ops.cuda import correlate
from torchdfe.ops.cuda.correlate import filter_output
from torchdfe.ops.cuda.launch import FLAT, launch
from torchdfe.ops.cuda.metrics import own_rows, store_pair
from torchdfe.ops.definitions.cancel import outputs
from torchdfe.ops.definitions.correlate import gradients_by


@triton.jit
def _forward(
    count, samples, forward, means, taps, out, heard, window, size, span, before, own, first,
    ROWS: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    block, k = rows // size, (rows % size).to(tl.int32)
    real, imag = filter_output(samples, forward, block, k - before, heard, window, 0)
    less_real, less_imag = filter_output(means, taps, block, k - own, size, span, first)
    store_pair(out, rows, real - less_real, imag - less_imag, live)


def forward(*arguments: Any) -> Tensor:
    out, sizes = outputs(*arguments), [tensor.shape[1] for tensor in arguments[:4]]
    launch(_forward, out.numel(), FLAT, *arguments[:4], out, *sizes, *arguments[4:])
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    samples, weights, means, taps, before, own, first = arguments
    used = taps[:, first:].contiguous()
    means_bar, used_bar = gradients_by(correlate.forward, -gradients[0], means, used, own - first)
    filtered = gradients_by(correlate.forward, gradients[0], samples, weights, before)
    return [*filtered, means_bar, pad(used_bar, (first, 0))]
