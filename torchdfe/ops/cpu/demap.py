"""Kernels for `definitions.demap`."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.compiler import kernel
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
from torchdfe.ops.cpu.threads import claims, launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.metrics import OUTPUT_LIMIT, label_bits


@kernel
def _forward(queue: Any, inputs: Any, members: Any, max_log: bool, out: Any) -> None:
    symbols, variance, prior_llr, points = inputs
    q, size = prior_llr.shape[2], len(points)
    xe, ve, llr, extrinsic = (
        tile(symbols, RUN),
        tile(out, RUN),
        tile(out, RUN * q),
        tile(out, RUN * q),
    )
    distances, priors, work = tile(out, size), tile(out, size), tile(out, size)
    for first in claims(queue):
        load(xe, symbols, first, RUN)
        load(ve, variance, first, RUN)
        load(llr, prior_llr, first, RUN * q)
        for k in range(RUN):
            clear(distances, size)
            add_distances(distances, xe[k], 1.0 / ve[k], points)
            for bit in range(q):
                label_metrics(priors, llr, k * q, q, bit)
                value = bit_llr(work, distances, priors, members, bit, max_log)
                extrinsic[k * q + bit] = clip(value, OUTPUT_LIMIT)
        store(extrinsic, out, first, RUN * q)


@kernel
def _backward(
    queue: Any, results: Any, inputs: Any, members: Any, max_log: bool, outs: Any
) -> None:
    symbols, variance, prior_llr, points = inputs
    q, size, like = prior_llr.shape[2], len(points), variance
    xe, ve, llr = tile(symbols, RUN), tile(like, RUN), tile(like, RUN * q)
    out_bar, out, llr_bar = tile(like, RUN * q), tile(like, RUN * q), tile(like, RUN * q)
    distances, priors, work = tile(like, size), tile(like, size), tile(like, size)
    distances_bar, priors_bar = tile(like, size), tile(like, size)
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
            add_distances(distances, xe[k], precision, points)
            for bit in range(q):
                label_metrics(priors, llr, k * q, q, bit)
                clear(priors_bar, size)
                pull = unless_saturated(out_bar[k * q + bit], out[k * q + bit])
                bit_llr_adjoint(
                    distances_bar, priors_bar, pull, work, distances, priors, members, bit, max_log
                )
                label_metrics_adjoint(llr_bar, priors_bar, llr, k * q, q, bit)
            # Done with these inputs, so their tiles take the gradients.
            xe[k], ve[k] = distances_adjoint(distances_bar, xe[k], precision, points)
        store(xe, outs[0], first, RUN)
        store(ve, outs[1], first, RUN)
        store(llr_bar, outs[2], first, RUN * q)


@functools.cache
def _members(size: int) -> np.ndarray:
    return split_members(label_bits(torch.empty(size, device="cpu")).numpy(), np.arange(size))


def forward(
    symbols: Tensor, variance: Tensor, prior_llr: Tensor, points: Tensor, max_log: bool
) -> Tensor:
    out, inputs = torch.empty_like(prior_llr), (symbols, variance, prior_llr, points)
    launch(_forward, -(-symbols.numel() // RUN), inputs, _members(len(points)), max_log, out)
    return out


def backward(gradients: list[Tensor], results: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    inputs, max_log = arguments[:4], arguments[4]
    outs = tuple(torch.empty_like(tensor) for tensor in inputs[:3])
    rows, members = -(-inputs[0].numel() // RUN), _members(len(inputs[3]))
    launch(_backward, rows, (*gradients, *results), inputs, members, max_log, outs)
    return outs
