"""Kernels for `definitions.error_ratio`. Plain loops along a block, which LLVM vectorises."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.lanes import WIDTH
from torchdfe.ops.cpu.threads import as_arrays, launch
from torchdfe.ops.definitions.error_ratio import MAX_DISTANCE, MAX_ERROR_RATIO, outputs


@partial(kernel, fastmath={"reassoc", "contract"})  # a vector sum adds in another order
def _run(queue: Any, inputs: Any, parts: int, results: Any, gradients: Any) -> None:
    """Fill `results`; or, given `gradients` to fill, read the results' gradients from there."""
    symbols, fed_back, posterior_var, ve, vc = inputs
    size, far, zero = posterior_var.shape[1], ve.dtype.type(MAX_DISTANCE), ve.dtype.type(0)
    for first in claims(queue):
        for b in range(first, min(first + WIDTH, len(ve))):
            power = spread = zero
            for i in range(2 * size):
                gap = min(max(symbols[b, i] - fed_back[b, i], -far), far)
                power += gap * gap
            for i in range(size):
                spread += posterior_var[b, i]
            promised = ve[b] / parts
            reach = 1 + vc[b] / promised
            distance = power / size / (reach * reach)
            ratio = (distance + spread / size) / promised
            if gradients is None:
                results[0][b], results[1][b] = spread / size, min(ratio, MAX_ERROR_RATIO) ** 4
            else:
                symbols_bar, fed_bar, posterior_bar, ve_bar, vc_bar = gradients
                pull = 0.0 if ratio > MAX_ERROR_RATIO else 4 * ratio**3 * results[1][b] / promised
                vc_bar[b] = -2 * pull * distance / (reach * promised)
                ve_bar[b] = (-pull * ratio - vc_bar[b] * vc[b] / promised) / parts
                slope = ve.dtype.type(2 * pull / (reach * reach) / size)
                for i in range(2 * size):
                    gap = symbols[b, i] - fed_back[b, i]
                    step = slope * gap if abs(gap) <= far else zero
                    symbols_bar[b, i], fed_bar[b, i] = step, -step
                each = (results[0][b] + pull) / size
                for i in range(size):
                    posterior_bar[b, i] = each


def _as_reals(tensors: Sequence[Tensor]) -> tuple[Any, ...]:
    arrays = as_arrays(tensors[:5])
    return arrays[0].view(arrays[2].dtype), arrays[1].view(arrays[2].dtype), *arrays[2:]


def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_run, outs[0].shape[0], _as_reals(arguments), arguments[5], outs, None)
    return outs


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    outs = [torch.empty_like(tensor) for tensor in arguments[:5]]
    launch(
        _run, len(outs[0]), _as_reals(arguments), arguments[5], tuple(gradients), _as_reals(outs)
    )
    return outs
