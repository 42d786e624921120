"""The exact BCJR for single precision, on probabilities held in double precision.

Sums and products are several times cheaper than the log domain's exp and log. They are as exact
unless something underflows, which takes LLRs of many hundreds. The kernel bounds that loss, and
leaves the blocks where it could matter to the log-domain kernel.
"""

from typing import Any

import numpy as np

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.elementary import rough_exp, rough_log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, any_lane, maximum, minimum, splat, where
from torchdfe.ops.cpu.tiles import clear, load, local, store, tile

_MAX_LLR = 200.0
# An underflow loses at most 1e-308 of a step's total Z, so 1e-308/Z of every sum, as a share of
# the whole. Above this product of the least Z and the least sum, a billion of them cost no digit.
_SAFE = 1e-285


@inline
def _label_weights(table: Any, observed: Any, odds: Any, at: int, n: int) -> None:
    """Fill `table` with each label's likelihood, relative to the likeliest."""
    table[0] = 1.0
    for j in range(n):
        size, negative = 1 << j, observed[at + n - 1 - j] < 0.0
        unlikely = odds[at + n - 1 - j]
        for i in range(size):
            table[size + i] = table[i] * where(negative, 1.0, unlikely)
            table[i] *= where(negative, unlikely, 1.0)


@inline
def _normalize(target: Any, at: int, source: Any, states: int) -> None:
    total = source[0] + 1e-305
    for s in range(1, states):
        total += source[s]
    scale = 1.0 / total
    for s in range(states):
        target[at + s] = source[s] * scale


@kernel
def with_probabilities(
    queue: Any, sizes: Any, llr: Any, labels: Any, members: Any, done: Any, outs: Any
) -> None:
    """Decode the blocks that it safely can, and mark them in `done`."""
    steps, n, states, known = llr.shape[1], len(sizes[0]), len(sizes[1]), outs[0].shape[1]
    table, paths = local(np.float64, 1 << n), local(np.float64, 2 * states)
    beta, fresh = local(np.float64, states), local(np.float64, states)
    observed, info = tile(llr, steps * n), tile(llr, steps)
    odds, alpha = tile(np.float64, steps * n), tile(np.float64, (steps + 1) * states)
    for first in claims(queue):
        load(observed, llr, first, steps * n)
        largest = splat(observed[0], 0.0)
        for i in range(steps * n):
            magnitude = maximum(observed[i], 0.0 - observed[i])
            largest = maximum(largest, magnitude)
            odds[i] = rough_exp(splat(odds[0], 0.0) - magnitude)
        if any_lane(largest > _MAX_LLR):
            continue

        clear(alpha, states)
        alpha[0] = 1.0
        for t in range(steps - 1):
            _label_weights(table, observed, odds, t * n, n)
            for s in range(states):
                at = t * states + ((2 * s) & (states - 1))
                fresh[s] = (
                    alpha[at] * table[labels[2 * s]] + alpha[at + 1] * table[labels[2 * s + 1]]
                )
            _normalize(alpha, (t + 1) * states, fresh, states)

        clear(beta, states)
        beta[0] = 1.0
        least_sum, least_total = beta[0], beta[0]
        for t in range(steps - 1, -1, -1):
            _label_weights(table, observed, odds, t * n, n)
            for s in range(states):
                low = table[labels[s]] * beta[s >> 1]
                high = table[labels[s + states]] * beta[(s + states) >> 1]
                paths[s] = alpha[t * states + s] * low
                paths[s + states] = alpha[t * states + s] * high
                fresh[s] = low + high
            _normalize(beta, 0, fresh, states)
            for bit in range(n + 1 if t < known else n):
                zeros, ones = paths[members[2 * bit, 0, 0]], paths[members[2 * bit + 1, 0, 0]]
                for i in range(1, states):
                    zeros += paths[members[2 * bit, i, 0]]
                    ones += paths[members[2 * bit + 1, i, 0]]
                if bit == 0:
                    least_total = minimum(least_total, zeros + ones)
                if bit < n:
                    # Weigh the likelier value down as well, which takes the bit's own LLR out.
                    negative, unlikely = observed[t * n + bit] < 0.0, odds[t * n + bit]
                    zeros *= where(negative, 1.0, unlikely)
                    ones *= where(negative, unlikely, 1.0)
                    observed[t * n + bit] = rough_log_ratio(zeros, ones)
                else:
                    info[t] = rough_log_ratio(zeros, ones)
                least_sum = minimum(least_sum, minimum(zeros, ones))
        if any_lane(least_sum * least_total < _SAFE):
            continue
        store(info, outs[0], first, known)
        store(observed, outs[1], first, steps * n)
        for block in range(first, min(first + WIDTH, len(done))):
            done[block] = True
