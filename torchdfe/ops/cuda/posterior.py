"""Kernels for `definitions.posterior`, and for `soft_map`, where nothing is seen."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import kernel
from torchdfe.ops.cuda.points import load_axes, posterior, posterior_adjoint
from torchdfe.ops.cuda.symbols import own_symbols, run
from torchdfe.ops.cuda.threads import load, load_number, store, store_number, store_run
from torchdfe.ops.definitions.soft_map import outputs


@kernel
def _forward(
    count, shift, points, symbols, variance, prior_llr, means, variances, size, varies,
    Q: tl.constexpr, AXES: tl.constexpr, RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    axes = load_axes(points, Q, AXES)
    own = own_symbols(count, shift, size, varies, symbols, variance, prior_llr, Q, RUN, ROWS)
    for u in tl.static_range(RUN):
        place, _, llr, seen, noise = own[u]
        mean, spread = posterior(axes, None if symbols is None else seen, 1 / noise, llr)
        store_number(means, place, mean)
        store(variances, place, spread)


@kernel
def _backward(
    count, shift, points, symbols, variance, prior_llr, means_bar, variances_bar,
    symbols_bar, variance_bar, llr_bar, size, varies,
    Q: tl.constexpr, AXES: tl.constexpr, RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    own = own_symbols(count, shift, size, varies, symbols, variance, prior_llr, Q, RUN, ROWS)
    place, bits, llr, seen, noise = own[0]
    bits_bar, seen_bar, noise_bar = posterior_adjoint(
        load_axes(points, Q, AXES), None if symbols is None else seen, 1 / noise, llr,
        load_number(means_bar, place), load(variances_bar, place),
    )  # fmt: skip
    store_run(llr_bar, bits, bits_bar)
    if symbols is not None:
        store_number(symbols_bar, place, seen_bar)
        store(variance_bar, place, noise_bar)


def _inputs(*arguments: Tensor) -> tuple[Any, ...]:
    *seen, prior_llr = arguments
    return (seen[0], seen[1][:, None], prior_llr) if seen else (None, None, prior_llr)


def forward(*arguments: Tensor) -> list[Tensor]:
    *inputs, points = arguments
    return run(_forward, _inputs(*inputs), points, outputs(inputs[-1], points), 4)


def backward(gradients: list[Tensor], _: Any, *arguments: Tensor) -> list[Tensor]:
    *inputs, prior_llr, points = arguments
    outs = *outputs(prior_llr, points), prior_llr.new_empty(prior_llr.shape)
    found = run(_backward, [*_inputs(*inputs, prior_llr), *gradients], points, outs, 1)
    return [found[0], found[1].sum(1), found[2]] if inputs else found[2:]
