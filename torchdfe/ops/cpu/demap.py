"""Kernels for `definitions.demap`."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import row, split_axes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.elementary import lifted_exp, log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, any_lane, maximum, minimum, splat
from torchdfe.ops.cpu.metrics import (
    RUN,
    add_distances,
    bit_llr,
    bit_llr_adjoint,
    bits_of,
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
def _sum_weights(sums: Any, weights: Any, at: int, q: int, step: int) -> Any:
    """Sum the points' posterior weights by each bit's value, with one exp a point and not Q.

    Return the least sum, which shows whether float's range was enough.
    """
    size, top = 1 << q, weights[0]
    for m in range(1, size):
        top = maximum(top, weights[m])
    for m in range(size):
        weights[m] = lifted_exp(weights[m] - top)
    least = splat(top, 1.0)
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
def _lost_digits(least_sum: Any, squared_prior: Any) -> bool:
    """Whether a sum underflowed, or a prior is too strong to subtract. Then go bit by bit."""
    return any_lane(least_sum < 1e-27) or any_lane(squared_prior > 64.0**2)


@inline
def _load_precision(precision: Any, variance: Any, first: int, size: int) -> None:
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
    xe, ve, least = tile(symbols, RUN), tile(out, RUN), tile(out, RUN * axes)
    llr, extrinsic, sums = tile(out, count), tile(out, count), tile(out, 2 * count)
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load(llr, prior_llr, first, count)
        _load_precision(ve, variance, first, symbols.shape[1])
        # Short loops over the run, so that the CPU overlaps the symbols' long chains.
        doubtful = max_log
        if not max_log:
            lowest, strongest = splat(ve[0], 1.0), splat(ve[0], 0.0)
            for axis in range(axes):
                for k in range(RUN):
                    at = k * q * axes + axis
                    label_metrics(weights, llr, at, q, -1, axes)
                    add_distances(weights, xe[k], ve[k], row(points, axis), size)
                    least[axis * RUN + k] = _sum_weights(sums, weights, at, q, axes)
                    lowest = minimum(lowest, least[axis * RUN + k])
            for i in range(count):
                extrinsic[i] = log_ratio(sums[2 * i], sums[2 * i + 1]) - llr[i]
                strongest = maximum(strongest, llr[i] * llr[i])
            doubtful = _lost_digits(lowest, strongest)

        for axis in range(axes if doubtful else 0):
            for k in range(RUN):
                at, strongest = k * q * axes + axis, splat(ve[0], 0.0)
                for bit in range(q):
                    strongest = maximum(strongest, llr[at + bit * axes] * llr[at + bit * axes])
                if max_log or _lost_digits(least[axis * RUN + k], strongest):
                    clear(distances, size)
                    add_distances(distances, xe[k], ve[k], row(points, axis), size)
                    for bit in range(q):
                        label_metrics(priors, llr, at, q, bit, axes)
                        value = bit_llr(work, distances, priors, members, size >> 1, bit, max_log)
                        extrinsic[at + bit * axes] = clip(value, OUTPUT_LIMIT)
        store(extrinsic, out, first, count)


@kernel
def _backward(
    queue: Any, bits: Any, results: Any, inputs: Any, members: Any, max_log: bool, outs: Any
) -> None:
    symbols, variance, prior_llr, points = inputs
    q, size, like = len(bits), 1 << len(bits), variance
    distances, priors, work = local(like, size), local(like, size), local(like, size)
    distances_bar, priors_bar = local(like, size), local(like, size)
    xe, ve, llr = tile(symbols, RUN), tile(like, RUN), tile(like, RUN * q)
    out_bar, out, llr_bar = tile(like, RUN * q), tile(like, RUN * q), tile(like, RUN * q)
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load(ve, variance, first, RUN)
        load(llr, prior_llr, first, RUN * q)
        load(out_bar, results[0], first, RUN * q)
        load(out, results[1], first, RUN * q)
        clear(llr_bar, RUN * q)
        for k in range(RUN):
            precision = 1.0 / ve[k]
            clear(distances, size)
            clear(distances_bar, size)
            add_distances(distances, xe[k], precision, points, size)
            for bit in range(q):
                label_metrics(priors, llr, k * q, q, bit)
                clear(priors_bar, size)
                pull = unless_saturated(out_bar[k * q + bit], out[k * q + bit])
                bit_llr_adjoint(
                    distances_bar,
                    priors_bar,
                    pull,
                    work,
                    distances,
                    priors,
                    members,
                    size >> 1,
                    bit,
                    max_log,
                )
                label_metrics_adjoint(llr_bar, priors_bar, llr, k * q, q, bit)
            # Done with these inputs, so their tiles take the gradients.
            xe[k], ve[k] = distances_adjoint(distances_bar, xe[k], precision, points, size)
        store(xe, outs[0], first, RUN)
        store(ve, outs[1], first, RUN)
        store(llr_bar, outs[2], first, RUN * q)


@functools.cache
def _members(size: int) -> np.ndarray:
    return split_members(label_bits(torch.empty(size, device="cpu")).numpy(), np.arange(size))


def forward(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor, max_log: bool
) -> Tensor:
    out, (bits, axes) = torch.empty_like(prior_llr), split_axes(prior_llr, points)
    if symbols.shape[1] % RUN:
        variance = variance.expand_as(symbols).contiguous()
    inputs, members = (symbols, variance, prior_llr, axes), _members(axes.shape[1])
    launch(_forward, -(-symbols.numel() // RUN), bits, inputs, members, max_log, out)
    return out


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    symbols, variance, prior_llr, points, max_log = arguments
    inputs = symbols, variance.expand_as(symbols).contiguous(), prior_llr, points
    outs = tuple(torch.empty_like(tensor) for tensor in inputs[:3])
    rows, members = -(-symbols.numel() // RUN), _members(len(points))
    launch(
        _backward, rows, bits_of(outs[2]), (*gradients, *results), inputs, members, max_log, outs
    )
    return outs[0], outs[1].sum_to_size(variance.shape), outs[2]
