"""Kernels for `definitions.soft_map`."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.elementary import exp
from torchdfe.ops.cpu.lanes import minimum, where
from torchdfe.ops.cpu.metrics import (
    RUN,
    label_metrics_adjoint,
    moments_adjoint,
    weighted_moments,
)
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.soft_map import outputs


@inline
def _prior_moments(weights: Any, llr: Any, at: int, q: int, step: int, points: Any) -> Any:
    """Like `moments` of the labels' metrics. A product takes one exp a bit, and not one a point."""
    weights[0] = 1.0
    for j in range(q):
        size, value = 1 << j, llr[at + (q - 1 - j) * step]
        odds = exp(minimum(value, 0.0 - value))
        if_zero, if_one = where(value < 0.0, odds, 1.0), where(value < 0.0, 1.0, odds)
        for i in range(size):
            weights[size + i] = weights[i] * if_one
            weights[i] *= if_zero
    return weighted_moments(weights, points, 1 << q)


@kernel
def _forward(queue: Any, bits: Any, prior_llr: Any, points: Any, mean: Any, variance: Any) -> None:
    q, axes = len(bits), len(points)
    weights = local(prior_llr, 1 << q)
    llr, xa, va = tile(prior_llr, RUN * q * axes), tile(mean, RUN), tile(variance, RUN)
    setting = flush_denormals()
    for first in claims(queue):
        load(llr, prior_llr, first, RUN * q * axes)
        clear(xa, RUN)
        clear(va, RUN)
        for axis in range(axes):
            own = row(points, axis)
            for k in range(RUN):
                part, spread = _prior_moments(weights, llr, k * q * axes + axis, q, axes, own)
                xa[k] += part
                va[k] += spread
        store(xa, mean, first, RUN)
        store(va, variance, first, RUN)
    restore(setting)


@kernel
def _backward(
    queue: Any, bits: Any, mean_bar: Any, variance_bar: Any, prior_llr: Any, points: Any, out: Any
) -> None:
    q, axes = len(bits), len(points)
    weights, count = local(prior_llr, 1 << q), RUN * q * axes
    llr, llr_bar = tile(out, count), tile(out, count)
    xa_bar, va_bar = tile(mean_bar, RUN), tile(variance_bar, RUN)
    setting = flush_denormals()
    for first in claims(queue):
        load(llr, prior_llr, first, count)
        load(xa_bar, mean_bar, first, RUN)
        load(va_bar, variance_bar, first, RUN)
        clear(llr_bar, count)
        for axis in range(axes):
            for k in range(RUN):
                at, own = k * q * axes + axis, row(points, axis)
                found = _prior_moments(weights, llr, at, q, axes, own)
                moments_adjoint(weights, found, own, 1 << q, xa_bar[k], va_bar[k])
                label_metrics_adjoint(llr_bar, weights, llr, at, q, -1, axes)
        store(llr_bar, out, first, count)
    restore(setting)


def forward(prior_llr: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = outputs(prior_llr, points)
    bits, axes = split_axes(prior_llr, points)
    launch(_forward, -(-mean.numel() // RUN), bits, prior_llr, axes, mean, variance)
    return mean, variance


def backward(gradients: list[Tensor], _: Any, prior_llr: Tensor, points: Tensor) -> list[Tensor]:
    out, (bits, axes) = torch.empty_like(prior_llr), split_axes(prior_llr, points)
    launch(_backward, -(-gradients[0].numel() // RUN), bits, *gradients, prior_llr, axes, out)
    return [out]
