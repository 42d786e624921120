"""Kernels for `definitions.demap`."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.elementary import lifted_exp, log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, any_lane, maximum, minimum, splat
from torchdfe.ops.cpu.metrics import (
    RUN,
    add_distances,
    bit_llr,
    bit_llr_adjoint,
    clip,
    distances_adjoint,
    label_metrics,
    label_metrics_adjoint,
    split_members,
    unless_saturated,
)
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, scalars, store, tile
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT, label_bits


@inline
def _exponentiate(weights: Any, size: int) -> None:
    """Turn the points' metrics into posterior weights: one exp a point, and not Q."""
    top = weights[0]
    for m in range(1, size):
        top = maximum(top, weights[m])
    for m in range(size):
        weights[m] = lifted_exp(weights[m] - top)


@inline
def _sum_weights(sums: Any, weights: Any, at: int, q: int, step: int) -> Any:
    """Sum the weights by each bit's value, which uses them up.

    Return the least sum, which shows whether float's range was enough.
    """
    size = 1 << q
    least = splat(weights[0], 1.0)
    for i in range(q):
        bit, size = at + i * step, size >> 1
        zeros, ones = weights[0], weights[size]
        weights[0] = zeros + ones
        for m in range(1, size):
            zeros += weights[m]
            ones += weights[size + m]
            weights[m] += weights[size + m]
        sums[2 * bit], sums[2 * bit + 1] = zeros, ones
        least = minimum(least, minimum(zeros, ones))
    return least


@inline
def _strongest(llr: Any, at: int, q: int, step: int) -> Any:
    """The largest square of a symbol's priors."""
    strongest = splat(llr[at], 0.0)
    for bit in range(q):
        strongest = maximum(strongest, llr[at + bit * step] * llr[at + bit * step])
    return strongest


@inline
def _lost_digits(least_sum: Any, size: int, squared_prior: Any) -> bool:
    """Whether a sum underflowed, or a prior is too strong to subtract. Then go bit by bit."""
    # Each of a sum's size/2 terms may have lost 2e-38.
    return any_lane(least_sum < 3e-31 * size) or any_lane(squared_prior > 64.0**2)


@inline
def load_precision(precision: Any, variance: Any, first: int, size: int) -> None:
    """Fill a run with 1/variance. One value for each block needs whole runs in a block."""
    if variance.shape[1] == size:
        load(precision, variance, first, RUN)
        for k in range(RUN):
            precision[k] = 1.0 / precision[k]
        return
    block, run = divmod(first, size // RUN)
    for lane in range(WIDTH):
        scalars(precision)[lane] = variance[min(block, len(variance) - 1), 0]
        block, run = (block + 1, 0) if (run + 1) * RUN == size else (block, run + 1)
    inverse = 1.0 / precision[0]
    for k in range(RUN):
        precision[k] = inverse


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, members: Any, max_log: bool, out: Any) -> None:
    symbols, variance, prior_llr, points = inputs
    q, size, axes = len(bits), 1 << len(bits), len(points)
    weights, distances = local(out, size), local(out, size)
    priors, work, count = local(out, size), local(out, size), RUN * q * axes
    xe, ve = tile(symbols, RUN), tile(out, RUN)
    llr, extrinsic, sums = tile(out, count), tile(out, count), tile(out, 2 * count)
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load(llr, prior_llr, first, count)
        load_precision(ve, variance, first, symbols.shape[1])
        # Short loops over the run, so that the CPU overlaps the symbols' long chains.
        doubtful = max_log
        if not max_log:
            lowest, strongest = splat(ve[0], 1.0), splat(ve[0], 0.0)
            for axis in range(axes):
                for k in range(RUN):
                    at = k * q * axes + axis
                    label_metrics(weights, llr, at, q, -1, axes)
                    add_distances(weights, xe[k], ve[k], row(points, axis), size)
                    _exponentiate(weights, size)
                    lowest = minimum(lowest, _sum_weights(sums, weights, at, q, axes))
            for i in range(count):
                extrinsic[i] = log_ratio(sums[2 * i], sums[2 * i + 1]) - llr[i]
                strongest = maximum(strongest, llr[i] * llr[i])
            doubtful = _lost_digits(lowest, size, strongest)

        for axis in range(axes if doubtful else 0):
            for k in range(RUN):
                at = k * q * axes + axis
                strongest, measured = _strongest(llr, at, q, axes), False
                for bit in range(q):
                    i = at + bit * axes
                    if max_log or _lost_digits(
                        minimum(sums[2 * i], sums[2 * i + 1]), size, strongest
                    ):
                        if not measured:
                            clear(distances, size)
                            add_distances(distances, xe[k], ve[k], row(points, axis), size)
                            measured = True
                        label_metrics(priors, llr, at, q, bit, axes)
                        value = bit_llr(work, distances, priors, members, size >> 1, bit, max_log)
                        extrinsic[i] = clip(value, OUTPUT_LIMIT)
        store(extrinsic, out, first, count)


@inline
def _sum_weights_adjoint(
    weights_bar: Any, weights: Any, sums: Any, llr_bar: Any, at: int, q: int, step: int
) -> None:
    """Set the gradients of the points' metrics from those of the posterior LLRs from `at`."""
    clear(weights_bar, 1 << q)
    for i in range(q):
        bit = at + i * step
        if_zero, if_one = 1.0 / sums[2 * bit], -1.0 / sums[2 * bit + 1]
        for m in range(1 << q):
            # The share comes first: a small gradient over a lifted sum would underflow.
            share = weights[m] * (if_one if m >> (q - 1 - i) & 1 else if_zero)
            weights_bar[m] += share * llr_bar[bit]


@kernel
def _backward(
    queue: Any, bits: Any, inputs: Any, members: Any, max_log: bool, results: Any, outs: Any
) -> None:
    symbols, variance, prior_llr, points = inputs
    q, size, axes, like = len(bits), 1 << len(bits), len(points), variance
    weights, kept, weights_bar = local(like, size), local(like, size), local(like, size)
    distances, priors, work = local(like, size), local(like, size), local(like, size)
    distances_bar, priors_bar, count = local(like, size), local(like, size), RUN * q * axes
    xe, xe_bar, ve, ve_bar = (
        tile(symbols, RUN),
        tile(symbols, RUN),
        tile(like, RUN),
        tile(like, RUN),
    )
    llr, llr_bar, sums = tile(like, count), tile(like, count), tile(like, 2 * count)
    out, out_bar = tile(like, count), tile(like, count)
    setting = flush_denormals()
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load_precision(ve, variance, first, symbols.shape[1])
        load(llr, prior_llr, first, count)
        load(out_bar, results[0], first, count)
        clear(llr_bar, count)
        clear(xe_bar, RUN)
        clear(ve_bar, RUN)
        loaded = False
        for axis in range(axes):
            for k in range(RUN):
                at, own = k * q * axes + axis, row(points, axis)
                label_metrics(weights, llr, at, q, -1, axes)
                add_distances(weights, xe[k], ve[k], own, size)
                _exponentiate(weights, size)
                for m in range(size):
                    kept[m] = weights[m]
                least = _sum_weights(sums, weights, at, q, axes)
                if not (max_log or _lost_digits(least, size, _strongest(llr, at, q, axes))):
                    _sum_weights_adjoint(weights_bar, kept, sums, out_bar, at, q, axes)
                    pulls = distances_adjoint(weights_bar, xe[k], ve[k], own, size)
                    for bit in range(q):
                        llr_bar[at + bit * axes] -= out_bar[at + bit * axes]
                    label_metrics_adjoint(llr_bar, weights_bar, llr, at, q, -1, axes)
                else:
                    if not loaded:
                        load(out, results[1], first, count)
                        loaded = True
                    clear(distances, size)
                    clear(distances_bar, size)
                    add_distances(distances, xe[k], ve[k], own, size)
                    for bit in range(q):
                        label_metrics(priors, llr, at, q, bit, axes)
                        clear(priors_bar, size)
                        pull = unless_saturated(out_bar[at + bit * axes], out[at + bit * axes])
                        bit_llr_adjoint(
                            distances_bar, priors_bar, pull, work, distances, priors,
                            members, size >> 1, bit, max_log,
                        )  # fmt: skip
                        label_metrics_adjoint(llr_bar, priors_bar, llr, at, q, bit, axes)
                    pulls = distances_adjoint(distances_bar, xe[k], ve[k], own, size)
                xe_bar[k] += pulls[0]
                ve_bar[k] += pulls[1]
        store(xe_bar, outs[0], first, RUN)
        store(ve_bar, outs[1], first, RUN)
        store(llr_bar, outs[2], first, count)
    restore(setting)


@functools.cache
def _members(size: int) -> np.ndarray:
    return split_members(label_bits(torch.empty(size, device="cpu")).numpy(), np.arange(size))


def _operands(symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor) -> Any:
    """Return the number of runs, the bits of an axis, the kernels' inputs and their members."""
    bits, axes = split_axes(prior_llr, points)
    if symbols.shape[1] % RUN:
        variance = variance.expand_as(symbols).contiguous()
    inputs = symbols, variance, prior_llr, axes
    return -(-symbols.numel() // RUN), bits, inputs, _members(axes.shape[1])


def forward(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor, max_log: bool
) -> Tensor:
    out = torch.empty_like(prior_llr)
    launch(_forward, *_operands(symbols, variance, prior_llr, points), max_log, out)
    return out


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    symbols, variance, prior_llr, _, max_log = arguments
    outs = torch.empty_like(symbols), variance.new_empty(symbols.shape), torch.empty_like(prior_llr)
    launch(_backward, *_operands(*arguments[:4]), max_log, (*gradients, *results), outs)
    return outs[0], outs[1].sum_to_size(variance.shape), outs[2]
