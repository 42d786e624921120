"""The backward pass of `definitions.list_search`, and the adjoints of both passes."""

import triton
import triton.language as tl

from torchdfe.ops.cuda.lanes.list_trellis import (
    ALPHA,
    BETA,
    CHOSEN,
    FLOATS,
    IMAG,
    IMPOSSIBLE,
    REAL,
    SCORE,
    accumulate,
    branch_metrics,
    entered,
    extend,
    of_chosen,
    offsets,
    plane,
    successors,
    total_of,
)
from torchdfe.ops.cuda.lanes.metrics import (
    bit_llr,
    is_one,
    label_metrics,
    label_metrics_adjoint,
    log_sum,
    own_rows,
    store_bits,
)
from torchdfe.ops.cuda.lanes.tiles import load, store, times
from torchdfe.ops.cuda.numbers import at_most, clip


@triton.jit
def _scores(floats, at, survivors, N: tl.constexpr):
    """Return the weights of the survivors that leave a step, their log-sum and their shares."""
    impossible = tl.full([at.shape[0], N], IMPOSSIBLE, floats.dtype.element_ty)
    exists = tl.arange(0, N)[None, :] < survivors
    scores = tl.load(plane(floats, at, SCORE, FLOATS, N), exists, impossible)
    kept, shares = log_sum(scores, 1, False)
    return scores, kept, shares


@triton.jit
def _onward(branches, beta, successor, pruned):
    return branches + tl.where(successor >= 0, entered(beta, successor), pruned[:, None, None])


@triton.jit
def smooth(
    count, precision, means, variances, prior_llr, pruned, points, floats, indices,
    llr, estimates, pruning_loss, size, shared, survivors, ROWS: tl.constexpr,
    Q: tl.constexpr, DEPTH: tl.constexpr, COMPLEX: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    N: tl.constexpr = 1 << DEPTH
    rows, live = own_rows(count, ROWS)
    model, labels = (precision, means, variances, points, shared), tl.arange(0, 1 << Q)[None, :]
    beta, lost = tl.zeros([ROWS, N], floats.dtype.element_ty), tl.load(pruned + rows)
    for step in range(size):
        at = rows * size + size - 1 - step
        tl.store(plane(floats, at, BETA, FLOATS, N), beta, live[:, None])
        alpha, priors = tl.load(plane(floats, at, ALPHA, FLOATS, N)), prior_llr + at * Q
        branches = branch_metrics(floats, model, at, Q, N, COMPLEX)
        onward = _onward(branches, beta, tl.load(successors(indices, at, 1 << Q, N)), lost)
        likelihoods, _by_survivor = log_sum(alpha[:, None, :] + onward, 2, False)
        for bit in range(Q):
            metrics = likelihoods + label_metrics(priors, labels, bit, Q)
            own, _slope = bit_llr(metrics, is_one(labels, bit, Q), False)
            tl.store(llr + at * Q + bit, clip(own, LIMIT), live)
        beta, _by_point = log_sum(
            onward + label_metrics(priors, labels, -1, Q)[:, :, None], 1, False
        )
        total, shares = log_sum(alpha + beta, 1, False)
        beta -= total[:, None]
        real = tl.sum(shares * tl.load(plane(floats, at, REAL, FLOATS, N)), 1)
        imag = tl.sum(shares * tl.load(plane(floats, at, IMAG, FLOATS, N)), 1)
        store(estimates, at, real, imag, live, COMPLEX)
        tl.store(pruning_loss + at, total - _scores(floats, at, survivors, N)[1], live)


@triton.jit
def smooth_adjoint(
    count, llr_bar, estimates_bar, doubt_bar, precision, means, variances, prior_llr, pruned,
    points, floats, indices, floats_bar, onwards_bar, priors_bar, pruned_bar,
    size, shared, survivors, ROWS: tl.constexpr,
    Q: tl.constexpr, DEPTH: tl.constexpr, COMPLEX: tl.constexpr, LIMIT: tl.constexpr,
):  # fmt: skip
    """β ran back in time, so its gradient runs forward."""
    M: tl.constexpr = 1 << Q
    N: tl.constexpr = 1 << DEPTH
    rows, live = own_rows(count, ROWS)
    model, labels = (precision, means, variances, points, shared), tl.arange(0, M)[None, :]
    lost, exists = tl.load(pruned + rows), tl.arange(0, N)[None, :] < survivors
    beta_bar, lost_bar = tl.zeros([ROWS, N], lost.dtype), tl.zeros([ROWS, M, N], lost.dtype)
    for k in range(size):
        at, own = rows * size + k, live[:, None]
        alpha, priors = tl.load(plane(floats, at, ALPHA, FLOATS, N)), prior_llr + at * Q
        successor = tl.load(successors(indices, at, M, N))
        branches = branch_metrics(floats, model, at, Q, N, COMPLEX)
        onward = _onward(branches, tl.load(plane(floats, at, BETA, FLOATS, N)), successor, lost)
        likelihoods, by_survivor = log_sum(alpha[:, None, :] + onward, 2, False)
        beta, by_point = log_sum(
            onward + label_metrics(priors, labels, -1, Q)[:, :, None], 1, False
        )
        _total, shares = log_sum(alpha + beta, 1, False)

        real_bar, imag_bar = load(estimates_bar, at[:, None], own, COMPLEX)
        tl.store(plane(floats_bar, at, REAL, FLOATS, N), shares * real_bar, own)
        tl.store(plane(floats_bar, at, IMAG, FLOATS, N), shares * imag_bar, own)
        pull = real_bar * tl.load(plane(floats, at, REAL, FLOATS, N))
        pull += imag_bar * tl.load(plane(floats, at, IMAG, FLOATS, N))
        common = tl.load(doubt_bar + at) - tl.sum(beta_bar + shares * pull, 1)
        joint_bar = shares * (pull + common[:, None])
        onward_bar = by_point * (beta_bar + joint_bar)[:, None, :]
        bits_bar = label_metrics_adjoint(tl.sum(onward_bar, 2), priors, labels, -1, Q)
        likelihoods_bar = tl.zeros_like(likelihoods)
        for bit in range(Q):
            metrics = likelihoods + label_metrics(priors, labels, bit, Q)
            llr, slope = bit_llr(metrics, is_one(labels, bit, Q), False)
            slope *= tl.where(tl.abs(llr) <= LIMIT, tl.load(llr_bar + at * Q + bit), 0.0)[:, None]
            likelihoods_bar += slope
            bits_bar += label_metrics_adjoint(slope, priors, labels, bit, Q)
        store_bits(priors_bar + at * Q, bits_bar, live, Q)
        paths_bar = by_survivor * likelihoods_bar[:, :, None]
        tl.store(plane(floats_bar, at, ALPHA, FLOATS, N), joint_bar + tl.sum(paths_bar, 1), own)
        onward_bar += paths_bar
        tl.store(successors(onwards_bar, at, M, N), onward_bar, own[:, :, None])
        lost_bar += tl.where(successor < 0, onward_bar, 0.0)
        chosen = tl.load(plane(indices, at, CHOSEN, M + 1, N), exists, 0)
        beta_bar = of_chosen(accumulate(onward_bar, successor, DEPTH, False), chosen)
        # A spare survivor may stand for a branch that was merged into another.
        is_own = of_chosen(successor, chosen) == tl.arange(0, N)[None, :]
        beta_bar = tl.where(is_own, beta_bar, 0.0)
    tl.store(pruned_bar + rows, total_of(lost_bar), live)


@triton.jit
def search_adjoint(
    count, doubt_bar, precision, means, variances, prior_llr, points, floats, indices, floats_bar,
    onwards_bar, filtered_bar, causal_bar, precision_bar, means_bar, variances_bar, priors_bar,
    size, reach, shared, survivors, ROWS: tl.constexpr,
    Q: tl.constexpr, DEPTH: tl.constexpr, RING: tl.constexpr, COMPLEX: tl.constexpr,
):  # fmt: skip
    M: tl.constexpr = 1 << Q
    N: tl.constexpr = 1 << DEPTH
    rows, live = own_rows(count, ROWS)
    model, labels = (precision, means, variances, points, shared), tl.arange(0, M)[None, :]
    alpha_bar, own = tl.zeros([ROWS, N], floats.dtype.element_ty), live[:, None]
    for step in range(size):
        at = rows * size + size - 1 - step
        priors, successor = prior_llr + at * Q, tl.load(successors(indices, at, M, N))
        scores, _kept, shares = _scores(floats, at, survivors, N)
        scores_bar = alpha_bar - shares * (tl.load(doubt_bar + at) + tl.sum(alpha_bar, 1))[:, None]
        paths = tl.load(plane(floats, at, ALPHA, FLOATS, N))[:, None, :]
        paths += branch_metrics(floats, model, at, Q, N, COMPLEX)
        paths += label_metrics(priors, labels, -1, Q)[:, :, None]
        parts = tl.exp(at_most(paths - entered(scores, successor), 0.0))
        paths_bar = tl.where(successor >= 0, parts * entered(scores_bar, successor), 0.0)
        alpha_bar = tl.load(plane(floats_bar, at, ALPHA, FLOATS, N)) + tl.sum(paths_bar, 1)
        bits_bar = label_metrics_adjoint(tl.sum(paths_bar, 2), priors, labels, -1, Q)
        store_bits(priors_bar + at * Q, bits_bar, live, Q)

        branches_bar = paths_bar + tl.load(successors(onwards_bar, at, M, N))
        real, imag, across, up, weight, prior = offsets(floats, model, at, Q, N, COMPLEX)
        weight_bar = -total_of(branches_bar * (real * real + imag * imag))
        tl.store(precision_bar + at, weight_bar, live)
        pull = -tl.sum(branches_bar, 2) * prior[:, None]
        store(means_bar, at, 2 * tl.sum(pull * across, 1), 2 * tl.sum(pull * up, 1), live, COMPLEX)
        tl.store(variances_bar + at, tl.sum(pull * (across * across + up * up), 1) * prior, live)
        real_bar = tl.load(plane(floats_bar, at, REAL, FLOATS, N))
        imag_bar = tl.load(plane(floats_bar, at, IMAG, FLOATS, N))
        real_bar -= 2 * weight[:, None] * tl.sum(branches_bar * real, 1)
        imag_bar -= 2 * weight[:, None] * tl.sum(branches_bar * imag, 1)
        store(filtered_bar, at, tl.sum(real_bar, 1), tl.sum(imag_bar, 1), live, COMPLEX)
        # These two planes are free, and keep the whole gradient of e.
        tl.store(plane(floats_bar, at, SCORE, FLOATS, N), real_bar, own)
        tl.store(plane(floats_bar, at, BETA, FLOATS, N), imag_bar, own)
    tl.debug_barrier()

    history, exists = tl.full([ROWS, RING, N], -1, tl.int32), tl.arange(0, N)[None, :] < survivors
    for k in range(size):
        now, lag = rows * size + k, (k - 1 - tl.arange(0, RING)[None, :]) & (RING - 1)
        x_real, x_imag = load(points, history, history >= 0, COMPLEX)
        e_real = tl.load(plane(floats_bar, now, SCORE, FLOATS, N))[:, None, :]
        e_imag = tl.load(plane(floats_bar, now, BETA, FLOATS, N))[:, None, :]
        c_real, c_imag = times(e_real, e_imag, -x_real, x_imag)
        taps, inside = now[:, None] * reach + lag, own & (lag < reach)
        store(causal_bar, taps, tl.sum(c_real, 2), tl.sum(c_imag, 2), inside, COMPLEX)
        history = extend(history, tl.load(plane(indices, now, CHOSEN, M + 1, N), exists, 0), lag)
