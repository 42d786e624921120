"""`definitions.metrics` on tiles, in nats, with adjoints."""

import triton
import triton.language as tl

from torchdfe.ops.cuda.metrics import IMPOSSIBLE as IMPOSSIBLE
from torchdfe.ops.cuda.metrics import LLR_LIMIT, OUTPUT_LIMIT
from torchdfe.ops.cuda.numbers import at_most, clip, largest


@triton.jit
def own_rows(count, ROWS: tl.constexpr):
    """Return this program's rows, and which exist. Spare rows repeat the last one."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    return tl.minimum(rows, count - 1), rows < count


@triton.jit
def is_one(labels, bit, Q: tl.constexpr):
    return (labels >> (Q - 1 - bit)) & 1 == 1


@triton.jit
def label_metrics(llr, labels, without, Q: tl.constexpr):
    """Sum the metrics of the Q LLRs at the pointers `llr` [ROWS] over labels, less one bit's."""
    total = tl.zeros([llr.shape[0], labels.shape[1]], llr.dtype.element_ty)
    for bit in tl.static_range(Q):
        value = tl.where(without == bit, 0.0, clip(tl.load(llr + bit), LLR_LIMIT))[:, None]
        total += at_most(tl.where(is_one(labels, bit, Q), -value, value), 0.0)
    return total


@triton.jit
def label_metrics_adjoint(metrics_bar, llr, labels, without, Q: tl.constexpr):
    """Return the gradients of the Q LLRs, in the first columns of a tile."""
    columns = bit_columns(Q)
    total = tl.zeros([llr.shape[0], columns.shape[1]], metrics_bar.dtype)
    for bit in tl.static_range(Q):
        pull = tl.sum(tl.where(is_one(labels, bit, Q), 0.0, metrics_bar), 1)
        counts = (tl.abs(tl.load(llr + bit)) <= LLR_LIMIT) & (without != bit)
        total = tl.where((columns == bit) & counts[:, None], pull[:, None], total)
    return total


@triton.jit
def bit_columns(Q: tl.constexpr):
    return tl.arange(0, triton.next_power_of_2(Q))[None, :]


@triton.jit
def store_bits(pointers, values, live, Q: tl.constexpr):
    columns = bit_columns(Q)
    tl.store(pointers[:, None] + columns, values, live[:, None] & (columns < Q))


@triton.jit
def log_sum(metrics, AXIS: tl.constexpr, MAX_LOG: tl.constexpr):
    """Return the log-sum or the maximum along an axis, and its derivative: the shares."""
    top = largest(metrics, AXIS)
    gap = metrics - tl.expand_dims(top, AXIS)
    weights = (gap == 0).to(metrics.dtype) if MAX_LOG else tl.exp(gap)
    total = tl.sum(weights, AXIS)
    return top if MAX_LOG else top + tl.log(total), weights / tl.expand_dims(total, AXIS)


@triton.jit
def bit_llr(metrics, ones, MAX_LOG: tl.constexpr):
    """Return the LLR of the bit that is 1 in the columns `ones`, and its derivative."""
    top_zero = largest(tl.where(ones, -float("inf"), metrics), 1)
    top_one = largest(tl.where(ones, metrics, -float("inf")), 1)
    gap = metrics - tl.where(ones, top_one[:, None], top_zero[:, None])
    weights = (gap == 0).to(metrics.dtype) if MAX_LOG else tl.exp(gap)
    sum_zero, sum_one = (
        tl.sum(tl.where(ones, 0.0, weights), 1),
        tl.sum(tl.where(ones, weights, 0.0), 1),
    )
    llr = top_zero - top_one
    if not MAX_LOG:
        llr += tl.log(sum_zero / sum_one)
    slope = weights / tl.where(ones, -sum_one[:, None], sum_zero[:, None])
    return clip(llr, OUTPUT_LIMIT), tl.where(tl.abs(llr)[:, None] <= OUTPUT_LIMIT, slope, 0.0)
