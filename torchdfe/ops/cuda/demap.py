"""Kernels for `definitions.demap`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import (
    bit_columns,
    bit_llr,
    distances,
    distances_adjoint,
    is_one,
    label_metrics,
    label_metrics_adjoint,
    load_pair,
    load_points,
    own_rows,
    store_bits,
    store_pair,
)

_PER_THREAD = 8


@triton.jit
def _forward(
    count, symbols, variance, prior_llr, points, out, shared,
    ROWS: tl.constexpr, Q: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    real, imag = load_pair(symbols, rows)
    precision = 1 / tl.load(variance + rows // shared)
    likelihoods = distances(real, imag, precision, point_real, point_imag)
    for bit in range(Q):
        metrics = likelihoods + label_metrics(prior_llr + rows * Q, labels, bit, Q)
        llr, _ = bit_llr(metrics, is_one(labels, bit, Q), MAX_LOG)
        tl.store(out + rows * Q + bit, llr, live)


@triton.jit
def _backward(
    count, out_bar, symbols, variance, prior_llr, points, symbols_bar, variance_bar, llr_bar,
    shared, ROWS: tl.constexpr, Q: tl.constexpr, MAX_LOG: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    real, imag = load_pair(symbols, rows)
    llr, precision = prior_llr + rows * Q, 1 / tl.load(variance + rows // shared)
    likelihoods = distances(real, imag, precision, point_real, point_imag)
    likelihoods_bar = tl.zeros_like(likelihoods)
    priors_bar = tl.zeros([ROWS, bit_columns(Q).shape[1]], real.dtype)
    for bit in range(Q):
        metrics = likelihoods + label_metrics(llr, labels, bit, Q)
        _, slope = bit_llr(metrics, is_one(labels, bit, Q), MAX_LOG)
        metrics_bar = slope * tl.load(out_bar + rows * Q + bit)[:, None]
        likelihoods_bar += metrics_bar
        priors_bar += label_metrics_adjoint(metrics_bar, llr, labels, bit, Q)
    real_bar, imag_bar, spread_bar = distances_adjoint(
        likelihoods_bar, real, imag, precision, point_real, point_imag
    )
    store_pair(symbols_bar, rows, real_bar, imag_bar, live)
    tl.store(variance_bar + rows, spread_bar, live)
    store_bits(llr_bar + rows * Q, priors_bar, live, Q)


def _run(kernel: Any, before: list[Tensor], arguments: tuple[Any, ...], outs: list[Tensor]) -> None:
    symbols, variance, prior_llr, points, max_log = arguments
    shared = symbols.shape[1] if variance.shape[1] == 1 else 1  # symbols to a variance
    tensors = *before, symbols, variance, prior_llr, points, *outs
    tiles = tiling(len(points), prior_llr.dtype, _PER_THREAD)
    launch(kernel, symbols.numel(), tiles, *tensors, shared, Q=prior_llr.shape[2], MAX_LOG=max_log)


def forward(*arguments: Any) -> Tensor:
    out = torch.empty_like(arguments[2])
    _run(_forward, [], arguments, [out])
    return out


def backward(gradients: list[Tensor], _: Any, *arguments: Any) -> list[Tensor]:
    symbols, variance, prior_llr = arguments[:3]
    outs = [
        torch.empty_like(symbols),
        variance.new_empty(symbols.shape),
        torch.empty_like(prior_llr),
    ]
    _run(_backward, gradients, arguments, outs)
    return [outs[0], outs[1].sum_to_size(variance.shape), outs[2]]
