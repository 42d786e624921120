"""Kernels for `definitions.feedback`, with `sets` of filters, each for a `stretch` of symbols.

The recent values of the recursion stay in registers, in a ring: symbol k has slot k % RING.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import (
    distances,
    distances_adjoint,
    label_metrics,
    label_metrics_adjoint,
    load_pair,
    load_points,
    moments,
    moments_adjoint,
    own_rows,
    store_bits,
    store_pair,
)
from torchdfe.ops.cuda.numbers import clip
from torchdfe.ops.definitions.feedback import FEEDBACK_LIMIT, outputs

_LIMIT = tl.constexpr(FEEDBACK_LIMIT)
_PER_THREAD = {"_forward": 4, "_backward": 2}


@triton.jit
def _taps_at(causal, own, lag, reach):
    """Load the taps of g that belong to symbols `lag` [1, RING] steps away, and 0 past `reach`."""
    at = causal + 2 * (own * reach + reach - lag)
    return tl.load(at, lag <= reach, 0.0), tl.load(at + 1, lag <= reach, 0.0)


@triton.jit
def _forward(
    count, filtered, causal, variance, gain, prior_llr, points, symbols, fed_back, posterior_var,
    size, reach, sets, stretch,
    ROWS: tl.constexpr, Q: tl.constexpr, RING: tl.constexpr, HARD: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    slots = tl.arange(0, RING)[None, :]
    past_real = tl.zeros([ROWS, RING], gain.dtype.element_ty)
    past_imag = tl.zeros_like(past_real)
    for index in range(sets):
        own = rows * sets + index
        precision, ratio = 1 / tl.load(variance + own), tl.load(gain + own)
        for k in range(index * stretch, tl.minimum((index + 1) * stretch, size)):
            at = rows * size + k
            lag = ((k - 1 - slots) & (RING - 1)) + 1
            g_real, g_imag = _taps_at(causal, own[:, None], lag, reach)
            real, imag = load_pair(filtered, at)
            real -= tl.sum(g_real * past_real + g_imag * past_imag, 1)
            imag -= tl.sum(g_real * past_imag - g_imag * past_real, 1)
            metrics = distances(real, imag, precision, point_real, point_imag)
            metrics += label_metrics(prior_llr + at * Q, labels, -1, Q)
            if HARD:
                mean_real, mean_imag = load_pair(points, tl.argmax(metrics, 1))
                spread = tl.zeros_like(real)
            else:
                mean_real, mean_imag, spread, _ = moments(metrics, point_real, point_imag)
            fed_real = clip(mean_real + (mean_real - real) * ratio, _LIMIT)
            fed_imag = clip(mean_imag + (mean_imag - imag) * ratio, _LIMIT)
            past_real = tl.where(slots == k % RING, fed_real[:, None], past_real)
            past_imag = tl.where(slots == k % RING, fed_imag[:, None], past_imag)
            store_pair(symbols, at, real, imag, live)
            store_pair(fed_back, at, fed_real, fed_imag, live)
            tl.store(posterior_var + at, spread, live)


@triton.jit
def _backward(
    count, symbols_bar, fed_back_bar, posterior_var_bar, symbols, fed_back,
    causal, variance, gain, prior_llr, points,
    filtered_bar, causal_bar, variance_bar, gain_bar, llr_bar,
    size, reach, sets, stretch,
    ROWS: tl.constexpr, Q: tl.constexpr, RING: tl.constexpr, HARD: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    slots, zeros = tl.arange(0, RING)[None, :], tl.zeros([ROWS, RING], gain.dtype.element_ty)
    later_real, later_imag = zeros, zeros
    for back in range(sets):
        index = sets - 1 - back
        own, end = rows * sets + index, tl.minimum((index + 1) * stretch, size)
        precision, ratio = 1 / tl.load(variance + own), tl.load(gain + own)
        g_real_bar, g_imag_bar = zeros, zeros
        ve_bar, ratio_bar = tl.zeros_like(ratio), tl.zeros_like(ratio)
        for step in range(end - index * stretch):
            k = end - 1 - step
            at = rows * size + k
            lag = ((slots - k - 1) & (RING - 1)) + 1
            later_set = rows[:, None] * sets + tl.minimum((k + lag) // stretch, sets - 1)
            g_real, g_imag = _taps_at(causal, later_set, lag, reach)
            fed_real_bar, fed_imag_bar = load_pair(fed_back_bar, at)
            fed_real_bar -= tl.sum(g_real * later_real - g_imag * later_imag, 1)
            fed_imag_bar -= tl.sum(g_real * later_imag + g_imag * later_real, 1)
            real, imag = load_pair(symbols, at)
            fed_real, fed_imag = load_pair(fed_back, at)
            fed_real_bar = tl.where(tl.abs(fed_real) < _LIMIT, fed_real_bar, 0.0)
            fed_imag_bar = tl.where(tl.abs(fed_imag) < _LIMIT, fed_imag_bar, 0.0)
            # μ - xe = (xd - xe) / (1 + gain)
            ratio_bar += fed_real_bar * (fed_real - real) + fed_imag_bar * (fed_imag - imag)

            llr = prior_llr + at * Q
            metrics = distances(real, imag, precision, point_real, point_imag)
            metrics_bar = tl.zeros_like(metrics)
            if not HARD:
                metrics_bar = moments_adjoint(
                    metrics + label_metrics(llr, labels, -1, Q), point_real, point_imag,
                    (1 + ratio) * fed_real_bar, (1 + ratio) * fed_imag_bar,
                    tl.load(posterior_var_bar + at),
                )  # fmt: skip
            bits_bar = label_metrics_adjoint(metrics_bar, llr, labels, -1, Q)
            store_bits(llr_bar + at * Q, bits_bar, live, Q)
            through_real, through_imag, through_variance = distances_adjoint(
                metrics_bar, real, imag, precision, point_real, point_imag
            )
            ve_bar += through_variance
            real_bar, imag_bar = load_pair(symbols_bar, at)
            real_bar += through_real - ratio * fed_real_bar
            imag_bar += through_imag - ratio * fed_imag_bar
            store_pair(filtered_bar, at, real_bar, imag_bar, live)
            later_real = tl.where(slots == k % RING, real_bar[:, None], later_real)
            later_imag = tl.where(slots == k % RING, imag_bar[:, None], later_imag)

            past, inside = fed_back + 2 * (at[:, None] - reach + slots), slots >= reach - k
            past_real = tl.load(past, inside & (slots < reach), 0.0)
            past_imag = tl.load(past + 1, inside & (slots < reach), 0.0)
            g_real_bar -= real_bar[:, None] * past_real + imag_bar[:, None] * past_imag
            g_imag_bar -= real_bar[:, None] * past_imag - imag_bar[:, None] * past_real
        taps = own[:, None] * reach + slots
        store_pair(causal_bar, taps, g_real_bar, g_imag_bar, live[:, None] & (slots < reach))
        tl.store(variance_bar + own, ve_bar, live)
        tl.store(gain_bar + own, ratio_bar / (1 + ratio), live)


def _run(kernel: Any, arguments: tuple[Any, ...], *tensors: Tensor) -> None:
    _, causal, _, _, prior_llr, points, hard, *stretch = arguments
    (blocks, size, bits), reach = prior_llr.shape, causal.shape[-1]
    sets = (causal.shape[1], *stretch) if stretch else (1, size)
    ring = triton.next_power_of_2(max(reach, 1))
    tiles = tiling(max(ring, len(points)), prior_llr.dtype, _PER_THREAD[kernel.__name__])
    launch(kernel, blocks, tiles, *tensors, size, reach, *sets, Q=bits, RING=ring, HARD=hard)


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    outs = outputs(*arguments)
    _run(_forward, arguments, *arguments[:6], *outs)
    return outs


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> list[Tensor]:
    outs = [torch.empty_like(tensor) for tensor in arguments[:5]]
    _run(_backward, arguments, *gradients, *results[:2], *arguments[1:6], *outs)
    return outs
