"""Kernels for `definitions.feedback`."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.lanes import conj, dot, imag, join, maximum, real, splat, where
from torchdfe.ops.cpu.metrics import (
    add_distances,
    clip,
    distances_adjoint,
    label_metrics,
    label_metrics_adjoint,
    moments,
    moments_adjoint,
    unless_saturated,
)
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.feedback import FEEDBACK_LIMIT, outputs


@inline
def _likeliest(metrics: Any, points: Any, size: int) -> Any:
    top = metrics[0]
    best = splat(top, points[0])
    for m in range(1, size):
        best = where(metrics[m] > top, points[m], best)
        top = maximum(top, metrics[m])
    return best


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, hard: bool, outs: Any) -> None:
    filtered, causal, variance, gain, prior_llr, points = inputs
    size, q, reach = prior_llr.shape[1], len(bits), causal.shape[1]
    metrics = local(gain, 1 << q)
    xe, xd, gamma = tile(filtered, size), tile(filtered, size), tile(gain, size)
    g, ve, ratio = tile(causal, reach), tile(gain, 1), tile(gain, 1)
    axes = len(points)
    llr = tile(gain, size * q * axes)
    for first in claims(queue):
        load(xe, filtered, first, size)
        load(g, causal, first, reach)
        load(ve, variance, first, 1)
        load(ratio, gain, first, 1)
        load(llr, prior_llr, first, size * q * axes)
        precision = 1.0 / ve[0]
        for k in range(size):
            estimate = xe[k]
            for j in range(max(reach - k, 0), reach):
                estimate -= conj(g[j]) * xd[k - reach + j]
            mean, spread = splat(estimate, 0.0), splat(precision, 0.0)
            for axis in range(axes):
                label_metrics(metrics, llr, k * q * axes + axis, q, -1, axes)
                add_distances(metrics, estimate, precision, row(points, axis), 1 << q)
                if hard:
                    mean += _likeliest(metrics, row(points, axis), 1 << q)
                else:
                    part, more = moments(metrics, row(points, axis), 1 << q)
                    mean, spread = mean + part, spread + more
            xe[k], gamma[k] = estimate, spread
            xd[k] = clip(mean + (mean - estimate) * ratio[0], FEEDBACK_LIMIT)
        store(xe, outs[0], first, size)
        store(xd, outs[1], first, size)
        store(gamma, outs[2], first, size)


@kernel
def _backward(
    queue: Any, bits: Any, gradients: Any, results: Any, inputs: Any, hard: bool, outs: Any
) -> None:
    filtered, causal, variance, gain, prior_llr, points = inputs
    size, q, reach = prior_llr.shape[1], len(bits), causal.shape[1]
    metrics = local(gain, 1 << q)
    xe, xe_bar = tile(filtered, size), tile(filtered, size)
    xd, xd_bar, gamma_bar = tile(filtered, size), tile(filtered, size), tile(gain, size)
    g, g_bar = tile(causal, reach), tile(causal, reach)
    ve, ve_bar, ratio, ratio_bar = tile(gain, 1), tile(gain, 1), tile(gain, 1), tile(gain, 1)
    axes = len(points)
    llr, llr_bar = tile(gain, size * q * axes), tile(gain, size * q * axes)
    setting = flush_denormals()
    for first in claims(queue):
        load(xe_bar, gradients[0], first, size)
        load(xd_bar, gradients[1], first, size)
        load(gamma_bar, gradients[2], first, size)
        load(xe, results[0], first, size)
        load(xd, results[1], first, size)
        load(g, causal, first, reach)
        load(ve, variance, first, 1)
        load(ratio, gain, first, 1)
        load(llr, prior_llr, first, size * q * axes)
        clear(llr_bar, size * q * axes)
        ve_bar[0], ratio_bar[0] = 0.0, 0.0
        precision, stretch = 1.0 / ve[0], 1.0 + ratio[0]
        for k in range(size - 1, -1, -1):
            fed = xd_bar[k]
            for j in range(max(k + reach + 1 - size, 0), reach):
                fed -= g[j] * xe_bar[k + reach - j]
            xd_bar[k] = join(
                unless_saturated(real(fed), real(xd[k]), FEEDBACK_LIMIT),
                unless_saturated(imag(fed), imag(xd[k]), FEEDBACK_LIMIT),
            )
            # μ - xe = (xd - xe) / (1 + gain)
            ratio_bar[0] += dot(xd_bar[k], xd[k] - xe[k]) / stretch
            pull = xe_bar[k] - ratio[0] * xd_bar[k]
            for axis in range(0 if hard else axes):
                at, own = k * q * axes + axis, row(points, axis)
                label_metrics(metrics, llr, at, q, -1, axes)
                add_distances(metrics, xe[k], precision, own, 1 << q)
                found = moments(metrics, own, 1 << q)
                moments_adjoint(metrics, found, own, 1 << q, stretch * xd_bar[k], gamma_bar[k])
                through_mean, through_variance = distances_adjoint(
                    metrics, xe[k], precision, own, 1 << q
                )
                label_metrics_adjoint(llr_bar, metrics, llr, at, q, -1, axes)
                pull += through_mean
                ve_bar[0] += through_variance
            xe_bar[k] = pull
        for j in range(reach):
            total = splat(xe[0], 0.0)
            for k in range(reach - j, size):
                total -= conj(xe_bar[k]) * xd[k - reach + j]
            g_bar[j] = total
        store(xe_bar, outs[0], first, size)
        store(g_bar, outs[1], first, reach)
        store(ve_bar, outs[2], first, 1)
        store(ratio_bar, outs[3], first, 1)
        store(llr_bar, outs[4], first, size * q * axes)
    restore(setting)


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*arguments)
    bits, axes = split_axes(*arguments[4:6])
    launch(_forward, len(outs[0]), bits, (*arguments[:5], axes), arguments[-1], outs)
    return outs


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    bits, axes = split_axes(*arguments[4:6])
    inputs, hard = (*arguments[:5], axes), arguments[-1]
    outs = tuple(torch.empty_like(tensor) for tensor in arguments[:5])
    launch(_backward, len(outs[0]), bits, tuple(gradients), tuple(results), inputs, hard, outs)
    return outs
