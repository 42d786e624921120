"""Kernels for `definitions.soft_map`."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.metrics import (
    RUN,
    bits_of,
    label_metrics,
    label_metrics_adjoint,
    moments,
    moments_adjoint,
)
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.soft_map import outputs


@kernel
def _forward(queue: Any, bits: Any, prior_llr: Any, points: Any, mean: Any, variance: Any) -> None:
    q, axes = len(bits), len(points)
    metrics = local(prior_llr, 1 << q)
    llr, xa, va = tile(prior_llr, RUN * q * axes), tile(mean, RUN), tile(variance, RUN)
    for first in claims(queue):
        load(llr, prior_llr, first, RUN * q * axes)
        clear(xa, RUN)
        clear(va, RUN)
        for axis in range(axes):
            own = row(points, axis)
            for k in range(RUN):
                label_metrics(metrics, llr, k * q * axes + axis, q, -1, axes)
                part, spread = moments(metrics, own, 1 << q)
                xa[k] += part
                va[k] += spread
        store(xa, mean, first, RUN)
        store(va, variance, first, RUN)


@kernel
def _backward(
    queue: Any, bits: Any, mean_bar: Any, variance_bar: Any, prior_llr: Any, points: Any, out: Any
) -> None:
    q = len(bits)
    metrics = local(prior_llr, 1 << q)
    llr, llr_bar = tile(out, RUN * q), tile(out, RUN * q)
    xa_bar, va_bar = tile(mean_bar, RUN), tile(variance_bar, RUN)
    for first in claims(queue):
        load(llr, prior_llr, first, RUN * q)
        load(xa_bar, mean_bar, first, RUN)
        load(va_bar, variance_bar, first, RUN)
        clear(llr_bar, RUN * q)
        for k in range(RUN):
            label_metrics(metrics, llr, k * q, q, -1)
            moments_adjoint(metrics, points, 1 << q, xa_bar[k], va_bar[k])
            label_metrics_adjoint(llr_bar, metrics, llr, k * q, q, -1)
        store(llr_bar, out, first, RUN * q)


def forward(prior_llr: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = outputs(prior_llr, points)
    bits, axes = split_axes(prior_llr, points)
    launch(_forward, -(-mean.numel() // RUN), bits, prior_llr, axes, mean, variance)
    return mean, variance


def backward(gradients: list[Tensor], _: Any, prior_llr: Tensor, points: Tensor) -> list[Tensor]:
    out = torch.empty_like(prior_llr)
    launch(
        _backward,
        -(-gradients[0].numel() // RUN),
        bits_of(prior_llr),
        *gradients,
        prior_llr,
        points,
        out,
    )
    return [out]
