"""Kernels for `definitions.soft_map`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import (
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
from torchdfe.ops.definitions.soft_map import outputs

_PER_THREAD = 8


@triton.jit
def _forward(count, prior_llr, points, mean, variance, ROWS: tl.constexpr, Q: tl.constexpr):
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    metrics = label_metrics(prior_llr + rows * Q, labels, -1, Q)
    real, imag, spread, _ = moments(metrics, point_real, point_imag)
    store_pair(mean, rows, real, imag, live)
    tl.store(variance + rows, spread, live)


@triton.jit
def _backward(
    count, mean_bar, variance_bar, prior_llr, points, llr_bar, ROWS: tl.constexpr, Q: tl.constexpr
):
    rows, live = own_rows(count, ROWS)
    labels, point_real, point_imag = load_points(points, Q)
    llr = prior_llr + rows * Q
    real_bar, imag_bar = load_pair(mean_bar, rows)
    metrics, spread_bar = label_metrics(llr, labels, -1, Q), tl.load(variance_bar + rows)
    metrics_bar = moments_adjoint(metrics, point_real, point_imag, real_bar, imag_bar, spread_bar)
    store_bits(llr_bar + rows * Q, label_metrics_adjoint(metrics_bar, llr, labels, -1, Q), live, Q)


def forward(prior_llr: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    outs, tiles = outputs(prior_llr, points), tiling(len(points), prior_llr.dtype, _PER_THREAD)
    launch(_forward, outs[0].numel(), tiles, prior_llr, points, *outs, Q=prior_llr.shape[2])
    return outs


def backward(gradients: list[Tensor], _: Any, prior_llr: Tensor, points: Tensor) -> list[Tensor]:
    out, tiles = torch.empty_like(prior_llr), tiling(len(points), prior_llr.dtype, _PER_THREAD)
    launch(
        _backward, gradients[0].numel(), tiles, *gradients, prior_llr, points, out, Q=out.shape[2]
    )
    return [out]
