"""The forward kernel for `definitions.ldpc`. A program decodes a word, laid out by `ldpc_plan`.

A small code's rows are UNROLLED, and its messages stay in registers. A large one keeps them in
memory, by slot, and has code for each of its DEGREES. The posteriors are in shared memory if they
fit; the interpreter runs the same logic on plain memory.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda import launch, ldpc_rounds, ptx
from torchdfe.ops.cuda.launch import Tiling, kernel
from torchdfe.ops.cuda.ldpc_plan import Plan, copies_of, plan_for
from torchdfe.ops.cuda.ldpc_rounds import ERASED, LEAST_ERROR, MIN_SUM_LIMIT
from torchdfe.ops.cuda.metrics import LLR_LIMIT, OUTPUT_LIMIT
from torchdfe.ops.cuda.numbers import IS_PTX, LN2, LOG2E, clip, log2, minimum, reciprocal
from torchdfe.ops.cuda.threads import add, each, indices, subtract, zeros
from torchdfe.ops.definitions.ldpc import outputs

_MOST_DEGREE, _MOST_UNROLLED = 64, 96
_SHARED_BYTES = 47 << 10  # a kernel may declare 48 kB, and Triton's sums take a little
_SURE = tl.constexpr(1e30)  # a spare bit's posterior, which no message changes
_RUN = tl.constexpr(4)  # outside the rounds, the loads that are issued together
_ADD, _UPDATE, _CHECK = map(tl.constexpr, range(3))


@triton.jit
def _join(a, b, MIN_SUM: tl.constexpr):
    return (
        minimum(a, b)
        if MIN_SUM
        else tl.fma(b, tl.fma(a, tl.full([], -2, a.dtype), tl.full([], 1, a.dtype)), a)
    )


@triton.jit
def _signs(x):
    """Return the values as integers, and their exclusive or, whose sign is their product's."""
    words = [v.to(tl.int32 if v.dtype == tl.float32 else tl.int64, bitcast=True) for v in x]
    parity = words[0]
    for j in tl.static_range(1, len(x)):
        parity ^= words[j]
    return words, parity


@triton.jit
def _answers(x, weight, MIN_SUM: tl.constexpr):
    after = tl.full(x[0].shape, MIN_SUM_LIMIT if MIN_SUM else LEAST_ERROR, weight.dtype)
    doubts = [tl.abs(v) if MIN_SUM else reciprocal(1 + tl.exp2(tl.abs(v) * LOG2E)) for v in x]
    words, parity = _signs(x)
    befores, found = [after], []
    for j in tl.static_range(len(x) - 1):
        befores = befores + [_join(befores[j], doubts[j], MIN_SUM)]
    for j in tl.static_range(len(x) - 1, -1, -1):
        others, after = _join(befores[j], after, MIN_SUM), _join(doubts[j], after, MIN_SUM)
        size = weight * others if MIN_SUM else weight * LN2 * (log2(1 - others) - log2(others))
        sign = (parity ^ words[j]) & -(1 << weight.dtype.primitive_bitwidth - 1)
        found = [(size.to(sign.dtype, bitcast=True) ^ sign).to(size.dtype, bitcast=True)] + found
    return found


@triton.jit
def _row(posterior, table, old, weight, ACTION: tl.constexpr, MIN_SUM: tl.constexpr):
    """Return a row's new messages, and whether its check fails."""
    bits = [ptx.load(table, j * table.shape[0]) for j in indices(len(old))]
    if ACTION != _CHECK:
        tl.debug_barrier()  # the row before has written
    x, new, fails = [ptx.load(posterior, bit) for bit in bits], old, tl.zeros(table.shape, tl.int32)
    if ACTION == _CHECK:
        least = tl.abs(x[0])
        for j in tl.static_range(1, len(x)):
            least = minimum(least, tl.abs(x[j]))
        fails = ((_signs(x)[1] < 0) | ~(least > tl.full([], ERASED, least.dtype))).to(tl.int32)
    else:
        if ACTION == _UPDATE:
            x = subtract(x, old)
            new = _answers(x, weight, MIN_SUM)
        for j in tl.static_range(len(x)):
            ptx.store(posterior, bits[j], x[j] + new[j])
    return new, fails


@triton.jit
def _sweep(graph, messages, rows, weight, DEGREES, ACTION: tl.constexpr, MIN_SUM: tl.constexpr):
    """Visit the rows. `messages` is a list of all, or of one flag: whether any are `kept` yet."""
    posterior, table, starts, kept, on = graph
    failed, T = tl.zeros(table.shape, tl.int32), table.shape[0]
    if messages[0].dtype != tl.int1:
        found, rest = [], messages
        for row in tl.static_range(len(DEGREES)):
            new, fails = _row(
                posterior, table + len(found) * T, rest[: DEGREES[row]], weight, ACTION, MIN_SUM
            )
            found, rest, failed = found + new, rest[DEGREES[row] :], failed + fails
        messages = found
    else:
        for row in range(rows):
            first, end = tl.load(starts + row), tl.load(starts + row + 1)
            for kind in tl.static_range(len(DEGREES)):
                if end - first == DEGREES[kind]:
                    own, wanted = kept + first * T, on & messages[0] & (ACTION != _CHECK)
                    old = [ptx.load(own, j * T, wanted) for j in indices(DEGREES[kind])]
                    new, fails = _row(posterior, table + first * T, old, weight, ACTION, MIN_SUM)
                    failed += fails
                    for slot in tl.static_range(len(new) if ACTION == _UPDATE else 0):
                        ptx.store(own, slot * T, new[slot], on)
        messages = [messages[0] | (ACTION == _UPDATE)]
    return messages, failed


@triton.jit
def _look_up(table, places, end, other):
    return [tl.load(table + x, x < end, other) for x in places]


@triton.jit
def _places(first, thread):
    return [first + thread + u * thread.shape[0] for u in indices(_RUN)]


@triton.jit
def _combined(observed, bits):
    """Add up the observations of some bits, in a fixed order."""
    llr, order, starts, size, most = observed
    begins, ends = _look_up(starts, bits, size, 0), _look_up(starts + 1, bits, size, 0)
    found = zeros(tl.zeros(bits[0].shape, llr.dtype.element_ty), _RUN)
    for copy in range(most):
        places = [
            tl.load(order + begins[u] + copy, begins[u] + copy < ends[u], -1) for u in indices(_RUN)
        ]
        found = add(found, [clip(tl.load(llr + x, x >= 0, 0.0), LLR_LIMIT) for x in places])
    return found


@triton.jit
def _gather(out, values, table, count, thread):
    for first in range(0, count, _RUN * thread.shape[0]):
        places = _places(first, thread)
        found = [tl.load(values + x, x >= 0, 0.0) for x in _look_up(table, places, count, -1)]
        for u in tl.static_range(_RUN):
            tl.store(out + places[u], found[u], places[u] < count)


@triton.jit
def _read_out(out, posterior, observed, columns, count, thread, EXTRINSIC: tl.constexpr):
    for first in range(0, count, _RUN * thread.shape[0]):
        places = _places(first, thread)
        bits = _look_up(columns, places, count, 0)
        found = _combined(observed, bits)
        if EXTRINSIC:
            found = subtract(
                found, [clip(x, LLR_LIMIT) for x in _look_up(observed[0], places, count, 0.0)]
            )
        for u in tl.static_range(_RUN):
            value = found[u] + ptx.load(posterior, bits[u].to(tl.int32))
            tl.store(out + places[u], clip(value, OUTPUT_LIMIT), places[u] < count)


@kernel
def _decode(
    llr, previous, weights, sent, info, order, copy_starts, starts, bits, edges, slots, posteriors,
    kept, info_llr, extrinsic, messages, rounds, unsatisfied,
    size, cells, coded, known, ones, most, rows, checks, slot_count, turns,
    DEGREES: tl.constexpr, UNROLLED: tl.constexpr, SHARED: tl.constexpr,
    MIN_SUM: tl.constexpr, EARLY_STOP: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """UNROLLED is the number of slots, and SHARED that of the cells; or either is 0."""
    thread, word, weight = tl.arange(0, ROWS), tl.program_id(0).to(tl.int64), tl.load(weights)
    posterior = ptx.shared_array(thread, SHARED) if SHARED else posteriors + word * cells
    observed, kept = (llr + word * coded, order, copy_starts, size, most), kept + word * slot_count
    graph = posterior, bits + thread, starts, kept + thread, thread < checks
    for first in range(0, cells, _RUN * ROWS):
        places = _places(first, thread)
        found = _combined(observed, places)
        for u in tl.static_range(_RUN):
            ptx.store(posterior, places[u], tl.where(places[u] < size, found[u], _SURE))
    state = (
        zeros(tl.zeros([ROWS], weight.dtype), UNROLLED)
        if UNROLLED
        else [tl.full([], previous is not None, tl.int1)]
    )
    if previous is not None:
        _gather(kept, previous + word * ones, edges, slot_count, thread)
        if UNROLLED:
            state = [ptx.load(kept + thread, slot * ROWS) for slot in indices(UNROLLED)]
        _sweep(graph, state, rows, weight, DEGREES, _ADD, MIN_SUM)

    turn, failed = turns * 0, turns * 0 + 1
    while (turn < turns) & (failed > 0):
        state = _sweep(graph, state, rows, tl.load(weights + turn), DEGREES, _UPDATE, MIN_SUM)[0]
        turn += 1
        is_due = turn == turns
        if EARLY_STOP:  # most rounds fail in the first row already
            tl.debug_barrier()
            few = _sweep(
                graph, state, 1, weight, each(DEGREES)[:1] if UNROLLED else DEGREES, _CHECK, MIN_SUM
            )[1]
            is_due |= tl.sum(few, 0) == 0
        if is_due:
            tl.debug_barrier()
            failed = tl.sum(_sweep(graph, state, rows, weight, DEGREES, _CHECK, MIN_SUM)[1], 0)
    tl.store(rounds + word, turn.to(weight.dtype))
    tl.store(unsatisfied + word, failed.to(weight.dtype))

    # The messages are summed afresh: the posterior less a huge input would have no digits left.
    tl.debug_barrier()
    for first in range(0, cells, ROWS):
        ptx.store(posterior, first + thread, tl.zeros([ROWS], weight.dtype))
    _sweep(graph, state, rows, weight, DEGREES, _ADD, MIN_SUM)
    for slot in tl.static_range(UNROLLED):
        ptx.store(kept + thread, slot * ROWS, state[slot])
    tl.debug_barrier()
    _gather(messages + word * ones, kept, slots, ones, thread)
    _read_out(info_llr + word * known, posterior, observed, info, known, thread, False)
    _read_out(extrinsic + word * coded, posterior, observed, sent, coded, thread, True)


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    llr, messages, weights, sent, info, edges, layers, size, min_sum, early_stop = arguments
    if max(layers[1::2]) > _MOST_DEGREE:
        return ldpc_rounds.forward(*arguments)
    plan, (*copies, most) = Plan(*plan_for(edges, tuple(layers), size)), copies_of(sent, size)
    threads, slots, is_single = plan.threads, sum(plan.degrees), llr.element_size() == 4
    cells = size + threads + -(size + threads) % (_RUN.value * threads)
    is_shared = IS_PTX and is_single and 4 * cells <= _SHARED_BYTES
    is_unrolled = slots * llr.element_size() <= 4 * _MOST_UNROLLED and threads <= 256
    scratch = [llr.new_empty(len(llr), n) for n in (1 if is_shared else cells, slots * threads)]
    given = llr, messages if messages.shape[1] else None, weights, sent, info
    outs, sizes = outputs(*arguments), (size, cells, len(sent), len(info), len(edges), most)
    values = (
        *(x if x is None else layout.contiguous(x) for x in given),
        *copies,
        *plan[3:],
        *scratch,
        *outs,
    )
    constants = {
        "DEGREES": plan.degrees if is_unrolled else tuple(sorted(set(plan.degrees))),
        "UNROLLED": slots * is_unrolled,
        "SHARED": cells if is_shared else 0,
        "MIN_SUM": min_sum,
        "EARLY_STOP": early_stop,
    }
    counts = len(plan.degrees), plan.checks, slots * threads, len(weights)
    launch.start(
        _decode,
        len(llr),
        Tiling(threads, threads // 32, -(-384 // threads)),
        (*values, *sizes, *counts),
        constants,
    )
    return outs


backward = ldpc_rounds.backward
