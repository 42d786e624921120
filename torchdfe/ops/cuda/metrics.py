"""`definitions.metrics` in one thread, with adjoints.

Metrics are in bits, which is what the hardware's exponential and logarithm take. LLRs and all
gradients are in nats. A `sum` is the largest of some metrics, and their total weight beside it.
"""

from typing import Any

import triton
import triton.language as tl

from torchdfe.ops.cuda.numbers import LN2, LOG2E, at_most, clip, divide, log2, maximum
from torchdfe.ops.cuda.threads import having, indices, total, unrolled
from torchdfe.ops.definitions import metrics as definition

LLR_LIMIT = tl.constexpr(definition.LLR_LIMIT)
OUTPUT_LIMIT = tl.constexpr(definition.OUTPUT_LIMIT)
IMPOSSIBLE = tl.constexpr(definition.IMPOSSIBLE)


@unrolled
def bit_of(labels: Any, bit: int, bits: int) -> list[int]:
    """Each constant label's value of one of its `bits`, counted from the top."""
    return [int(label) >> (bits - 1 - bit) & 1 for label in labels]


@triton.jit
def bit_metrics(llr):
    """Return each bit's metrics of 0 and of 1."""
    clipped = [clip(x, LLR_LIMIT) for x in llr]
    return [(at_most(x * LOG2E, 0.0), at_most(x * -LOG2E, 0.0)) for x in clipped]


@triton.jit
def unclipped(llr_bar, llr):
    return [tl.where(tl.abs(llr[q]) <= LLR_LIMIT, llr_bar[q], 0.0) for q in indices(len(llr))]


@triton.jit
def with_priors(metrics, LABELS, bits, WITHOUT: tl.constexpr = -1):
    """Add to each metric those of its label's bits, but for the bit WITHOUT."""
    others = bits if WITHOUT < 0 else bits[:WITHOUT] + bits[WITHOUT + 1 :]
    found = metrics
    if len(others) > 0:
        table = label_metrics(others)
        LOW: tl.constexpr = 1 << (len(bits) - 1 - WITHOUT)
        priors = [table[label // (2 * LOW) * LOW + label % LOW] for label in LABELS]
        found = [metrics[m] + priors[m] for m in indices(len(metrics))]
    return found


@triton.jit
def label_metrics(bits):
    table = [bits[0][0], bits[0][1]]
    for q in tl.static_range(1, len(bits)):
        table = [table[m // 2] + bits[q][m % 2] for m in indices(2 << q)]
    return table


@triton.jit
def priors_adjoint(metrics_bar, LABELS, Q: tl.constexpr, WITHOUT: tl.constexpr = -1):
    """Return the gradients of the Q LLRs in `with_priors`."""
    return [
        tl.zeros_like(metrics_bar[0])
        if q == WITHOUT
        else total(having(metrics_bar, bit_of(LABELS, q, Q), 0))
        for q in indices(Q)
    ]


@triton.jit
def largest(values):
    top = values[0]
    for i in tl.static_range(1, len(values)):
        top = maximum(top, values[i])
    return top


@triton.jit
def weight(metric, top, MAX_LOG: tl.constexpr):
    return (metric == top).to(metric.dtype) if MAX_LOG else tl.exp2(metric - top)


@triton.jit
def sum_of(metrics, MAX_LOG: tl.constexpr):
    top = largest(metrics)
    return top, total([weight(x, top, MAX_LOG) for x in metrics])


@triton.jit
def add_sums(first, second, MAX_LOG: tl.constexpr):
    top = maximum(first[0], second[0])
    return top, tl.fma(
        first[1], weight(first[0], top, MAX_LOG), second[1] * weight(second[0], top, MAX_LOG)
    )


@triton.jit
def log_sum(metrics, MAX_LOG: tl.constexpr):
    if MAX_LOG or len(metrics) == 1:
        found = largest(metrics)
    elif len(metrics) == 2:
        found = largest(metrics) + log2(1 + tl.exp2(tl.abs(metrics[0] - metrics[1]) * -1))
    else:
        top, weights = sum_of(metrics, False)
        found = top + log2(weights)
    return found


@triton.jit
def bit_sums(metrics, BITS, MAX_LOG: tl.constexpr):
    """Return the sums of the metrics whose entry of BITS is 0, and is 1."""
    return [sum_of(having(metrics, BITS, value), MAX_LOG) for value in indices(2)]


@triton.jit
def bit_llr(sums, MAX_LOG: tl.constexpr):
    gap = sums[0][0] - sums[1][0]
    return clip(
        (gap if MAX_LOG else gap + log2(divide(sums[0][1], sums[1][1]))) * LN2, OUTPUT_LIMIT
    )


@triton.jit
def bit_llr_adjoint(llr_bar, sums, MAX_LOG: tl.constexpr):
    """Return the gradient of a metric of weight 1, among the zeros and among the ones."""
    is_free = tl.abs(bit_llr(sums, MAX_LOG)) < tl.full([], OUTPUT_LIMIT, llr_bar.dtype)
    pull = tl.where(is_free, llr_bar, 0.0)
    return [divide(pull, sums[0][1]), divide(pull * -1, sums[1][1])]


@triton.jit
def bit_sums_adjoint(pulls, metrics, BITS, sums, MAX_LOG: tl.constexpr):
    return [
        pulls[BITS[m]] * weight(metrics[m], sums[BITS[m]][0], MAX_LOG)
        for m in indices(len(metrics))
    ]
