"""The kernel for `definitions.channel_trellis`."""

import math
from typing import Any

from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import extent, inline, kernel
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import maximum, splat, squared
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile
from torchdfe.ops.definitions.channel_trellis import outputs


@inline
def _logsumexp(metrics: Any, count: int) -> Any:
    top = metrics[0]
    for i in range(1, count):
        top = maximum(top, metrics[i])
    total = exp(metrics[0] - top)
    for i in range(1, count):
        total += exp(metrics[i] - top)
    return top + log_ratio(total, 1.0)


@inline
def _normalize(metrics: Any, at: int, count: int) -> None:
    top = splat(metrics[at], -math.inf)
    for i in range(at, at + count):
        top = maximum(top, metrics[i])
    for i in range(at, at + count):
        metrics[i] -= top


@inline
def _switch_taps(terms: Any, h: Any, at: int, points: Any, k: int, size: int, length: int) -> None:
    """Put each tap times each point in `terms`, or 0 for a symbol outside the block."""
    for delay in range(length):
        weight = 1.0 if 0 <= k - delay < size else 0.0
        for m in range(len(points)):
            terms[delay * len(points) + m] = h[at + delay] * points[m] * weight


@inline
def _residuals(errors: Any, sample: Any, terms: Any, start: int, stop: int, count: int) -> None:
    """Subtract from `sample` every state's symbols, taken at the delays from start to stop."""
    errors[0] = sample
    filled = 1
    for delay in range(stop - 1, start - 1, -1):
        for m in range(count - 1, -1, -1):
            for i in range(filled):
                errors[m * filled + i] = errors[i] - terms[delay * count + m]
        filled *= count


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, out: Any) -> None:
    samples, taps, noise_var, priors, points = inputs
    size, length, q, count = out.shape[1], taps.shape[2], len(bits), 1 << len(bits)
    work = local(out, count)
    states, older = 1 << q * (length - 1), 1 << q * (length - 2)
    held, step = taps.shape[1] * length, length if taps.shape[1] > 1 else 0
    y, h, noise = tile(taps, size + length), tile(taps, held), tile(out, 1)
    terms, errors = tile(taps, length * count), tile(taps, states)
    prior, likelihood = tile(out, (size + length) * count), tile(out, size * count)
    alphas, known, beta = tile(out, size * states), tile(out, states), tile(out, states)
    for first in claims(queue):
        clear(prior, (size + length) * count)
        load(prior, priors, first, size * count)
        load(y, samples, first, size + length - 1)
        load(h, taps, first, held)
        load(noise, noise_var, first, 1)
        precision = 1.0 / noise[0]

        clear(known, states)
        for k in range(size):
            _switch_taps(terms, h, k * step, points, k, size, length)
            _residuals(errors, y[k], terms, 0, length - 1, count)
            for s in range(states):
                source = (s & (older - 1)) << q
                for m in range(count):
                    error = errors[s] - terms[(length - 1) * count + m]
                    work[m] = known[source + m] - squared(error) * precision
                alphas[k * states + s] = _logsumexp(work, count)
            _normalize(alphas, k * states, states)
            for s in range(states):
                known[s] = alphas[k * states + s] + prior[k * count + (s >> q * (length - 2))]

        clear(beta, states)
        for k in range(size + length - 2, 0, -1):
            for s in range(states):
                known[s] = beta[s] + prior[k * count + (s >> q * (length - 2))]
            _switch_taps(terms, h, k * step, points, k, size, length)
            _residuals(errors, y[k], terms, 1, length, count)
            for s in range(states):
                for m in range(count):
                    work[m] = (
                        known[m * older + (s >> q)] - squared(errors[s] - terms[m]) * precision
                    )
                beta[s] = _logsumexp(work, count)
            _normalize(beta, 0, states)
            if k <= size:
                for m in range(count):
                    for i in range(older):
                        known[i] = alphas[(k - 1) * states + m * older + i] + beta[m * older + i]
                    likelihood[(k - 1) * count + m] = _logsumexp(known, older)
                _normalize(likelihood, (k - 1) * count, count)
        store(likelihood, out, first, size * count)


def forward(*inputs: Tensor) -> Tensor:
    out = outputs(*inputs)
    launch(_forward, len(out), extent(out.shape[2].bit_length() - 1, out, largest=3), inputs, out)
    return out
