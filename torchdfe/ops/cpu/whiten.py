"""Kernels for `definitions.whiten`. They read either precision, and compute in double.

Row k of A and b is a sum over the L samples that hear symbol k. What the rows already eliminated
take from it is the same sum over those rows, with U for the taps, u for the samples and -D for
1/σ². So one function serves both, and one adjoint.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.arguments import as_complex, as_rows, real_like
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel, subroutine
from torchdfe.ops.cpu.lanes import conj, dot, real, splat
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.whiten import outputs

# The arguments that are real or complex with the symbols.
_SYMBOLIC = 0, 1, 3


@inline
def _add_row(row: Any, own: Any, taps: Any, at: int, count: int) -> None:
    for j in range(count):
        row[j] += own * taps[at + j]


@inline
def _row_adjoint(row_bar: Any, taps_bar: Any, taps: Any, at: int, count: int, weight: Any) -> Any:
    """For `own` = weight·conj(taps[at]). Return the conjugate of its gradient."""
    own, pull = taps[at] * weight, splat(row_bar[0], 0.0)
    for j in range(count):
        taps_bar[at + j] += own * row_bar[j]
        pull += conj(row_bar[j]) * taps[at + j]
    return pull


@inline
def _places(shape: Any, branch: int, k: int, delay: int) -> Any:
    """Where the sample that hears symbol k after `delay` is, and its tap, and its noise."""
    size, length, _, times, levels, _ = shape
    n = k + delay
    tap = (branch * times + min(n, times - 1)) * length + delay
    return branch * (size + length - 1) + n, tap, branch * levels + min(n, levels - 1)


@subroutine
def _factor(shape: Any, given: Any, factors: Any, work: Any) -> None:
    size, length, branches, times, levels, spreads = shape
    (y, h, noise, xa, v), (u, causal, pivots), (weights, gram, row) = given, factors, work
    for i in range(branches * levels):
        weights[i] = noise[i]
        weights[i] = 1.0 / weights[i]
    one = splat(weights[0], 1.0)
    for k in range(size - 1, -1, -1):
        changed = times > 1 or levels > 1 or k == size - 1
        if changed:
            clear(gram, length)
        prior_precision = one / v[min(k, spreads - 1)]
        target = xa[k] * prior_precision
        for branch in range(branches):
            for delay in range(length):
                sample, tap, level = _places(shape, branch, k, delay)
                own = conj(h[tap]) * weights[level]
                target += own * y[sample]
                if changed:
                    _add_row(gram, own, h, tap, length - delay)
        for j in range(length):
            row[j] = gram[j]
        for delay in range(1, min(length, size - k)):
            tap = (k + delay) * (length - 1) + delay - 1
            own = conj(causal[tap]) * (0.0 - pivots[k + delay])
            target += own * u[k + delay]
            _add_row(row, own, causal, tap, length - delay)
        pivots[k] = real(row[0]) + prior_precision
        inverse = 1.0 / pivots[k]
        u[k] = target * inverse
        for j in range(1, length):
            causal[k * (length - 1) + j - 1] = row[j] * inverse


@subroutine
def _factor_adjoint(shape: Any, given: Any, factors: Any, work: Any, bars: Any, ends: Any) -> None:
    """Add to `bars`, the gradients of what is given. This uses up `ends`, those of the factors."""
    size, length, branches, _, _, spreads = shape
    (y, h, _, xa, v), (u, causal, pivots), (weights, _, row_bar) = given, factors, work
    (y_bar, h_bar, noise_bar, xa_bar, v_bar), (u_bar, causal_bar, pivots_bar) = bars, ends
    for k in range(size):
        inverse = 1.0 / pivots[k]
        target_bar = u_bar[k] * inverse
        pivot_bar = pivots_bar[k] - dot(target_bar, u[k])
        for j in range(1, length):
            row_bar[j] = causal_bar[k * (length - 1) + j - 1] * inverse
            pivot_bar -= dot(row_bar[j], causal[k * (length - 1) + j - 1])
        row_bar[0] = pivot_bar
        spread = min(k, spreads - 1)
        xa_bar[k] = target_bar / v[spread]
        v_bar[spread] -= (pivot_bar + dot(target_bar, xa[k])) / v[spread] / v[spread]
        for delay in range(1, min(length, size - k)):
            tap, weight = (k + delay) * (length - 1) + delay - 1, 0.0 - pivots[k + delay]
            pull = _row_adjoint(row_bar, causal_bar, causal, tap, length - delay, weight)
            pull += conj(target_bar) * u[k + delay]
            u_bar[k + delay] += causal[tap] * weight * target_bar
            causal_bar[tap] += weight * pull
            pivots_bar[k + delay] -= dot(causal[tap], pull)
        for branch in range(branches):
            for delay in range(length):
                sample, tap, level = _places(shape, branch, k, delay)
                weight = weights[level]
                pull = _row_adjoint(row_bar, h_bar, h, tap, length - delay, weight)
                pull += conj(target_bar) * y[sample]
                y_bar[sample] += h[tap] * weight * target_bar
                h_bar[tap] += weight * pull
                noise_bar[level] -= dot(h[tap] * weight, pull * weight)


@subroutine
def _write(wide: Any, narrow: Any, array: Any, first: int) -> None:
    """Store double lanes in `array` [B, n], through lanes of its own precision."""
    for i in range(array.shape[1]):
        narrow[i] = wide[i]
    store(narrow, array, first, array.shape[1])


@subroutine
def _read(wide: Any, narrow: Any, array: Any, first: int) -> None:
    load(narrow, array, first, array.shape[1])
    for i in range(array.shape[1]):
        wide[i] = narrow[i]


@kernel
def _run(queue: Any, shape: Any, wide: Any, inputs: Any, results: Any, gradients: Any) -> None:
    """Fill `results`; or, given `gradients` to fill, read the results' gradients from there."""
    (samples, taps, noise_var, means, variances), (size, length) = inputs, shape[:2]
    count, area, levels = samples.shape[1], taps.shape[1], noise_var.shape[1]
    y, h, noise = tile(taps, count), tile(taps, area), tile(noise_var, levels)
    xa, v, band = tile(taps, size), tile(noise_var, size), size * (length - 1)
    factors = tile(wide, size), tile(wide, band), tile(np.float64, size)
    work = tile(np.float64, levels), tile(wide, length), tile(wide, length)
    given, narrow = (y, h, noise, xa, v), tile(taps, max(band, size))
    if gradients is not None:
        ends = tile(wide, size), tile(wide, band), tile(np.float64, size)
        y_bar, h_bar, xa_bar = tile(wide, count), tile(wide, area), tile(wide, size)
        noise_bar, v_bar = tile(np.float64, levels), tile(np.float64, size)
    for first in claims(queue):
        load(y, samples, first, count)
        load(h, taps, first, area)
        load(noise, noise_var, first, levels)
        load(xa, means, first, size)
        load(v, variances, first, variances.shape[1])
        _factor(shape, given, factors, work)
        if gradients is None:
            _write(factors[0], narrow, results[0], first)
            _write(factors[1], narrow, results[1], first)
            _write(factors[2], v, results[2], first)
        else:
            _read(ends[0], narrow, results[0], first)
            _read(ends[1], narrow, results[1], first)
            _read(ends[2], v, results[2], first)
            load(v, variances, first, variances.shape[1])
            clear(y_bar, count)
            clear(h_bar, area)
            clear(noise_bar, levels)
            clear(v_bar, size)
            bars = y_bar, h_bar, noise_bar, xa_bar, v_bar
            _factor_adjoint(shape, given, factors, work, bars, ends)
            _write(y_bar, y, gradients[0], first)
            _write(h_bar, h, gradients[1], first)
            _write(noise_bar, noise, gradients[2], first)
            _write(xa_bar, xa, gradients[3], first)
            _write(v_bar, v, gradients[4], first)


def _launch(inputs: Any, results: Any, gradients: Any) -> None:
    _, taps, noise_var, means, variances = inputs
    blocks, branches, times, length = taps.shape
    shape = means.shape[1], length, branches, times, noise_var.shape[2], variances.shape[1]
    wide = np.empty(0, np.complex128 if taps.is_complex() else np.float64)
    launch(_run, blocks, shape, wide, *map(as_rows, (inputs, results, gradients)))


def forward(*inputs: Tensor) -> tuple[Tensor, ...]:
    results = outputs(*inputs)
    if inputs[0].dtype == torch.float64:
        return real_like(forward(*as_complex(inputs, _SYMBOLIC)), results)
    _launch(inputs, results, None)
    return results


def backward(gradients: list[Tensor], _: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    widened = as_complex(inputs, _SYMBOLIC)
    outs = tuple(torch.empty_like(tensor) for tensor in widened)
    _launch(widened, as_complex(gradients, [0, 1]), outs)
    return real_like(outs, inputs)
