"""The kernel for `definitions.time_varying`.

It keeps the whole block's Σ, as a band, and its residual y - Hx̄. A symbol changes L² entries of
them, and its own Σ is a window of that band.
"""

from typing import Any

from numba.extending import intrinsic
from torch import Tensor

from torchdfe.ops.cpu.banded import eliminate, factor
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.lanes import conj, splat, squared, where
from torchdfe.ops.cpu.metrics import add_distances, label_metrics, moments
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.filters import in_samples
from torchdfe.ops.definitions.time_varying import FEEDBACKS, outputs

_PRIOR, _EP = FEEDBACKS.index("prior"), FEEDBACKS.index("ep")


@intrinsic
def _like(_: Any, model: Any, value: Any) -> Any:
    """Return complex `value`; or its real part, if `model` is real."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[1] if model.parts == 2 else builder.extract_value(values[1], 0)

    return model(model, value), generate


@inline
def _account(state: Any, at: int, own: int, length: int, mean: Any, variance: Any) -> None:
    """Cancel `mean` from the residual and add `variance` to Σ, for the symbol at row `at`.

    Its response starts at h[own].
    """
    h, covariance, residual = state
    for i in range(length):
        residual[at + i] -= h[own + i] * mean
        weighted = h[own + i] * variance
        for d in range(i + 1):
            covariance[(at + i) * length + d] += weighted * conj(h[own + i - d])


@kernel
def _forward(queue: Any, inputs: Any, shape: Any, feedback: int, share: float, outs: Any) -> None:
    (samples, taps, noise_var, prior_llr, points), (length, before, window, stride) = inputs, shape
    size, q, count = prior_llr.shape[1], prior_llr.shape[2], samples.shape[1]
    metrics = local(noise_var, 1 << q)
    held, step = taps.shape[1] * length, length if taps.shape[1] > 1 else 0
    rows = window + stride * (size - 1)
    y, h, noise = tile(taps, count), tile(taps, held), tile(noise_var, 1)
    covariance, residual = tile(taps, rows * length), tile(taps, rows)
    band, inverse, row = tile(taps, window * length), tile(noise_var, window), tile(taps, length)
    u, r, llr = tile(taps, window), tile(taps, window), tile(noise_var, size * q)
    xe, ve, xd, vd = (
        tile(taps, size),
        tile(noise_var, size),
        tile(taps, size),
        tile(noise_var, size),
    )
    state = h, covariance, residual
    for first in claims(queue):
        load(y, samples, first, count)
        load(h, taps, first, held)
        load(noise, noise_var, first, 1)
        load(llr, prior_llr, first, size * q)
        clear(covariance, rows * length)
        clear(residual, rows)
        for i in range(count):
            residual[before + i] = y[i]
        for k in range(size):
            label_metrics(metrics, llr, k * q, q, -1)
            mean, vd[k] = moments(metrics, points, 1 << q)
            xd[k] = _like(h[0], mean)
            _account(state, before + stride * k, step * k, length, xd[k], vd[k])

        for k in range(size):
            _account(state, before + stride * k, step * k, length, 0.0 - xd[k], 0.0 - vd[k])
            for i in range(window * length):
                band[i] = covariance[stride * k * length + i]
            for i in range(window):
                band[i * length] += noise[0]
                r[i] = residual[stride * k + i]
                u[i] = h[step * k + i - before] if 0 <= i - before < length else splat(h[0], 0.0)
            factor(band, inverse, row, window, length)
            # With Σ = LDLᴴ, aᴴΣ⁻¹b is (L⁻¹a)ᴴ D⁻¹ (L⁻¹b): no back substitution is needed.
            eliminate(u, band, before, window, length)
            eliminate(r, band, 0, window, length)
            xi, matched = splat(noise[0], 0.0), splat(h[0], 0.0)
            for i in range(before, window):
                xi += squared(u[i]) * inverse[i]
                matched += conj(u[i]) * r[i] * inverse[i]
            xe[k], ve[k] = matched / xi, 1.0 / xi

            if feedback != _PRIOR:
                label_metrics(metrics, llr, k * q, q, -1)
                add_distances(metrics, xe[k], share * xi, points, 1 << q)
                mean, vd[k] = moments(metrics, points, 1 << q)
                xd[k] = _like(h[0], mean)
            if feedback == _EP:
                gain = where(vd[k] < ve[k], vd[k] / (ve[k] - vd[k]), 0.0)
                xd[k] += (xd[k] - xe[k]) * gain
                vd[k] *= 1.0 + gain
            _account(state, before + stride * k, step * k, length, xd[k], vd[k])
        store(xe, outs[0], first, size)
        store(ve, outs[1], first, size)
        store(xd, outs[2], first, size)
        store(vd, outs[3], first, size)


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    outs, taps, feedback = outputs(*arguments), arguments[1], FEEDBACKS.index(arguments[-1])
    shape, share = in_samples(taps, *arguments[5:8]), 1.0 if taps.is_complex() else 0.5
    launch(_forward, len(taps), arguments[:5], shape, feedback, share, outs)
    return outs
