"""The kernel for `definitions.channel_trellis`, with lanes across the states.

The states' metrics stay in memory and pass through a tile [ROWS, WIDTH], so any number of them
fits. Each step is stored as it comes, and its largest metric is taken off when it is read.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes import tiles
from torchdfe.ops.cuda.lanes.metrics import IMPOSSIBLE, own_rows
from torchdfe.ops.cuda.launch import Tiling, kernel, launch
from torchdfe.ops.cuda.metrics import add_sums
from torchdfe.ops.cuda.numbers import LN2, LOG2E, largest, log2, maximum

_WIDEST = 512


@triton.jit
def _echo(taps, points, digits, k, size, DELAY: tl.constexpr, Q: tl.constexpr):
    """What the symbol in the lowest of the `digits` adds to sample k."""
    x_real, x_imag = tiles.load(points, digits & ((1 << Q) - 1), digits >= 0, True)
    h_real, h_imag = tiles.load(taps, DELAY, (k >= DELAY) & (k - DELAY < size), True)
    return tiles.times(h_real, h_imag, x_real, x_imag)


@triton.jit
def _step(
    sample,
    taps,
    points,
    metrics,
    priors,
    states,
    k,
    size,
    AHEAD: tl.constexpr,
    L: tl.constexpr,
    Q: tl.constexpr,
):
    """Return the log-sums of the M paths into `states`; or, going back, out of them."""
    S: tl.constexpr = 1 << (Q * (L - 1))
    real, imag, weight = sample
    for digit in tl.static_range(L - 1):
        echo = _echo(
            taps, points, states >> (Q * digit), k, size, L - digit - (2 if AHEAD else 1), Q
        )
        real, imag = real - echo[0], imag - echo[1]
    found = tl.zeros_like(real) + IMPOSSIBLE, tl.zeros_like(real)
    for m in tl.range(1 << Q, loop_unroll_factor=4):
        new = _echo(taps, points, m, k, size, L - 1 if AHEAD else 0, Q)
        other = ((states << Q) + m) % S if AHEAD else (m * S + states) >> Q
        # α and β lack the prior of their newest symbol, so that the output is extrinsic.
        time = k - 1 if AHEAD else k
        prior = tl.load(
            priors + time * (1 << Q) + other // (S >> Q), (time >= 0) & (time < size), 0.0
        )
        across, up = real - new[0], imag - new[1]
        path = (
            tl.load(metrics[0] + other)
            - metrics[1]
            + (prior - (across * across + up * up) * weight) * LOG2E
        )
        found = add_sums(found, (path, tl.full(path.shape, 1, path.dtype)), False)
    return found[0] + log2(found[1])


@kernel
def _forward(
    count, samples, taps, noise_var, priors, points, alphas, betas, out, size, times,
    L: tl.constexpr, Q: tl.constexpr, WIDTH: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """`alphas` has K+1 steps and `betas` two. Both start with one of zeros."""
    S: tl.constexpr = 1 << (Q * (L - 1))
    SHARE: tl.constexpr = S >> Q  # the states of one point
    rows, live = own_rows(count, ROWS)
    own, on, places, n_samples = (
        rows[:, None],
        live[:, None],
        tl.arange(0, WIDTH)[None, :],
        size + L - 1,
    )
    weight, priors, out = (
        1 / tl.load(noise_var + own),
        priors + own * size * (1 << Q),
        out + own * size * (1 << Q),
    )
    alphas, betas = alphas + own * (size + 1) * S, betas + own * 2 * S
    for back in tl.static_range(2):
        top = tl.zeros_like(weight)
        for step in range(n_samples - 1 if back else size):
            k = n_samples - 1 - step if back else step
            sample = tiles.load(samples, own * n_samples + k, own >= 0, True) + (weight,)
            h = taps + 2 * L * (own * times + tl.minimum(k, times - 1))
            old = (betas + step % 2 * S if back else alphas + step * S), top
            new, top = betas + (1 - step % 2) * S if back else old[0] + S, top * 0 + IMPOSSIBLE
            for first in range(0, S, WIDTH):
                found = _step(
                    sample, h, points, old, priors, first + places, k, size, not back, L, Q
                )
                tl.store(new + first + places, found, on)
                top = maximum(top, largest(found, 1)[:, None])
            tl.debug_barrier()  # other threads read what these have stored
            if back and k <= size:
                _read_out(alphas + k * S, new, out + (k - 1) * (1 << Q), on, S, SHARE, WIDTH)


@triton.jit
def _read_out(alpha, beta, out, on, S: tl.constexpr, SHARE: tl.constexpr, WIDTH: tl.constexpr):
    """Sum over the states of each point."""
    INNER: tl.constexpr = SHARE if SHARE < WIDTH else WIDTH
    for first in range(0, S // SHARE, WIDTH // INNER):
        labels = first + tl.arange(0, WIDTH // INNER)[None, :]
        at = labels[:, :, None] * SHARE + tl.arange(0, INNER)[None, None, :]
        found = tl.full([on.shape[0], WIDTH // INNER], IMPOSSIBLE, out.dtype.element_ty)
        sums = found, tl.zeros_like(found)
        for part in range(0, SHARE, INNER):
            joint = tl.load(alpha[:, :, None] + at + part) + tl.load(beta[:, :, None] + at + part)
            top = largest(joint, 2)
            sums = add_sums(sums, (top, tl.sum(tl.exp2(joint - top[:, :, None]), 2)), False)
        tl.store(out + labels, (sums[0] + log2(sums[1])) * LN2, on)


def forward(
    samples: Tensor, taps: Tensor, noise_var: Tensor, priors: Tensor, points: Tensor
) -> Tensor:
    (blocks, size, count), (_, times, length) = priors.shape, taps.shape
    states = count ** (length - 1)
    alphas, betas = priors.new_empty(blocks, size + 1, states), priors.new_zeros(blocks, 2, states)
    alphas[:, 0], out, width = 0, priors.new_empty(priors.shape), min(states, _WIDEST)
    launch(
        _forward, blocks, Tiling(max(32 // width, 1), max(width // 64, 1)),
        samples, taps, noise_var, priors, points, alphas, betas, out, size, times,
        L=length, Q=count.bit_length() - 1, WIDTH=width,
    )  # fmt: skip
    return out.sub_(out.amax(2, keepdim=True))
