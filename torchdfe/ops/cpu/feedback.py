"""Kernels for `definitions.feedback`, and for `stretched_feedback`, which has several filters."""

from collections.abc import Sequence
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
from torchdfe.ops.cpu.threads import as_arrays, launch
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


@inline
def feed_back(
    symbols: Any, filters: Any, llr: Any, metrics: Any, points: Any, hard: bool, shape: Any
) -> None:
    """Turn the filtered symbols into xe, and fill in the feedback and γ."""
    (xe, xd, gamma), (g, ve, ratio), (size, q, reach, stretch) = symbols, filters, shape
    axes = len(points)
    c, precision = 0, 1.0 / ve[0]
    for k in range(size):
        if k == (c + 1) * stretch:
            c, precision = c + 1, 1.0 / ve[c + 1]
        estimate = xe[k]
        for j in range(max(reach - k, 0), reach):
            estimate -= conj(g[c * reach + j]) * xd[k - reach + j]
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
        xd[k] = clip(mean + (mean - estimate) * ratio[c], FEEDBACK_LIMIT)


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, outs: Any) -> None:
    filtered, causal, variance, gain, prior_llr, points, hard, stretch = inputs
    size, q, (_, sets, reach) = prior_llr.shape[1], len(bits), causal.shape
    metrics = local(gain, 1 << q)
    xe, xd, gamma = tile(filtered, size), tile(filtered, size), tile(gain, size)
    g, ve, ratio = tile(causal, sets * reach), tile(gain, sets), tile(gain, sets)
    axes = len(points)
    llr = tile(gain, size * q * axes)
    for first in claims(queue):
        load(xe, filtered, first, size)
        load(g, causal, first, sets * reach)
        load(ve, variance, first, sets)
        load(ratio, gain, first, sets)
        load(llr, prior_llr, first, size * q * axes)
        shape = size, q, reach, stretch
        feed_back((xe, xd, gamma), (g, ve, ratio), llr, metrics, points, hard, shape)
        store(xe, outs[0], first, size)
        store(xd, outs[1], first, size)
        store(gamma, outs[2], first, size)


@kernel
def _backward(queue: Any, bits: Any, inputs: Any, gradients: Any, results: Any, outs: Any) -> None:
    filtered, causal, variance, gain, prior_llr, points, hard, stretch = inputs
    size, q, (_, sets, reach) = prior_llr.shape[1], len(bits), causal.shape
    metrics = local(gain, 1 << q)
    xe, xe_bar = tile(filtered, size), tile(filtered, size)
    xd, xd_bar, gamma_bar = tile(filtered, size), tile(filtered, size), tile(gain, size)
    g, g_bar = tile(causal, sets * reach), tile(causal, sets * reach)
    ve, ve_bar = tile(gain, sets), tile(gain, sets)
    ratio, ratio_bar = tile(gain, sets), tile(gain, sets)
    axes = len(points)
    llr, llr_bar = tile(gain, size * q * axes), tile(gain, size * q * axes)
    setting = flush_denormals()
    for first in claims(queue):
        load(xe_bar, gradients[0], first, size)
        load(xd_bar, gradients[1], first, size)
        load(gamma_bar, gradients[2], first, size)
        load(xe, results[0], first, size)
        load(xd, results[1], first, size)
        load(g, causal, first, sets * reach)
        load(ve, variance, first, sets)
        load(ratio, gain, first, sets)
        load(llr, prior_llr, first, size * q * axes)
        clear(llr_bar, size * q * axes)
        clear(g_bar, sets * reach)
        clear(ve_bar, sets)
        clear(ratio_bar, sets)
        c, precision = (size - 1) // stretch + 1, ve[0]
        for k in range(size - 1, -1, -1):
            if k < c * stretch:
                c, precision = c - 1, 1.0 / ve[c - 1]
            fed = join(
                unless_saturated(real(xd_bar[k]), real(xd[k]), FEEDBACK_LIMIT),
                unless_saturated(imag(xd_bar[k]), imag(xd[k]), FEEDBACK_LIMIT),
            )
            ratio_bar[c] += dot(fed, xd[k] - xe[k])
            pull, mean_bar = xe_bar[k] - ratio[c] * fed, (1.0 + ratio[c]) * fed
            for axis in range(0 if hard else axes):
                at, own = k * q * axes + axis, row(points, axis)
                label_metrics(metrics, llr, at, q, -1, axes)
                add_distances(metrics, xe[k], precision, own, 1 << q)
                found = moments(metrics, own, 1 << q)
                moments_adjoint(metrics, found, own, 1 << q, mean_bar, gamma_bar[k])
                through_mean, through_variance = distances_adjoint(
                    metrics, xe[k], precision, own, 1 << q
                )
                label_metrics_adjoint(llr_bar, metrics, llr, at, q, -1, axes)
                pull += through_mean
                ve_bar[c] += through_variance
            xe_bar[k] = pull
            for j in range(reach - 1, max(reach - k, 0) - 1, -1):
                xd_bar[k - reach + j] -= g[c * reach + j] * pull
                g_bar[c * reach + j] -= conj(pull) * xd[k - reach + j]
        for c in range(sets):
            ratio_bar[c] /= 1.0 + ratio[c]  # μ - xe = (xd - xe) / (1 + gain)
        store(xe_bar, outs[0], first, size)
        store(g_bar, outs[1], first, sets * reach)
        store(ve_bar, outs[2], first, sets)
        store(ratio_bar, outs[3], first, sets)
        store(llr_bar, outs[4], first, size * q * axes)
    restore(setting)


def _with_sets(tensors: Sequence[Any]) -> tuple[Any, ...]:
    """Give the causal taps, ve and the gain an axis for the stretches, if they have none."""
    filtered, causal, variance, gain, prior_llr = as_arrays(tensors[:5])
    if causal.ndim == 2:
        causal, variance, gain = causal[:, None], variance[:, None], gain[:, None]
    return filtered, causal, variance, gain, prior_llr


def _operands(arguments: Sequence[Any]) -> tuple[Any, ...]:
    prior_llr, points, hard, *stretch = arguments[4:]
    bits, axes = split_axes(prior_llr, points)
    inputs = *_with_sets(arguments), axes, hard, stretch[0] if stretch else prior_llr.shape[1]
    return prior_llr.shape[0], bits, inputs


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*arguments)
    launch(_forward, *_operands(arguments), outs)
    return outs


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    outs = tuple(torch.empty_like(tensor) for tensor in arguments[:5])
    launch(_backward, *_operands(arguments), tuple(gradients), tuple(results), _with_sets(outs))
    return outs
