"""The gradient of `definitions.ldpc`, and its rounds for checks too large for a thread's registers.

A row is a word, and its columns are checks of one layer. All values stay in memory, and a barrier
follows each loop that stores what another reads. See `cpu.ldpc_backward` for the gradient.
"""

import functools
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.lanes.metrics import own_rows
from torchdfe.ops.cuda.launch import SPAN, Tiling, launch
from torchdfe.ops.cuda.ldpc_plan import spans_of
from torchdfe.ops.cuda.numbers import sigmoid
from torchdfe.ops.definitions import ldpc as definition
from torchdfe.ops.ldpc_adjoint import around_rounds

_TILES = Tiling(1, 4)  # a check to a thread
LEAST_ERROR, MIN_SUM_LIMIT, ERASED = map(
    tl.constexpr, (definition.LEAST_ERROR, definition.MIN_SUM_LIMIT, definition.ERASED)
)


@triton.jit
def _checks(spans, span, wanted):
    """Return each check's first edge [1, SPAN], their degree, and where there is work."""
    first, checks = tl.load(spans + 3 * span), tl.load(spans + 3 * span + 1)
    degree, columns = tl.load(spans + 3 * span + 2), tl.arange(0, SPAN)[None, :]
    return first + columns * degree, degree, wanted[:, None] & (columns < checks)


@triton.jit
def _bits(edges, at, on):
    return tl.load(tl.broadcast_to(edges + at, on.shape), on, 0)


@triton.jit
def _tile(VALUE: tl.constexpr, like, on):
    return tl.full(on.shape, VALUE, like.dtype.element_ty)


@triton.jit
def _signed(value, x):
    return tl.where(x < 0, -value, value)


@triton.jit
def _doubt(x, MIN_SUM: tl.constexpr):
    return tl.abs(x) if MIN_SUM else sigmoid(-tl.abs(x))


@triton.jit
def _join(a, b, MIN_SUM: tl.constexpr):
    return tl.where(b < a, b, a) if MIN_SUM else tl.fma(b, 1 - 2 * a, a)


@triton.jit
def _unsatisfied(posterior, edges, spans, length, wanted):
    failed = tl.zeros([wanted.shape[0], SPAN], tl.float32)
    for span in range(length):
        at, degree, on = _checks(spans, span, wanted)
        parity = _tile(1.0, posterior, on)
        for j in range(degree):
            x = tl.load(posterior + _bits(edges, at + j, on), on, 1.0)
            parity = tl.where(tl.abs(x) > tl.full([], ERASED, x.dtype), _signed(parity, x), 0.0)
        failed += tl.where(parity < 0.5, 1.0, 0.0)
    return tl.sum(failed, 1)


@triton.jit
def _forward(
    count, posteriors, messages, inputs, befores, rounds, unsatisfied, weights, edges, spans,
    size, ones, length, turns,
    ROWS: tl.constexpr, MIN_SUM: tl.constexpr, EARLY_STOP: tl.constexpr, REPLAY: tl.constexpr,
):  # fmt: skip
    """With REPLAY, each word takes the `rounds` that it is given, and keeps all their inputs."""
    rows, live = own_rows(count, ROWS)
    posterior, own = posteriors + rows[:, None] * size, rows[:, None] * ones
    START: tl.constexpr = MIN_SUM_LIMIT if MIN_SUM else LEAST_ERROR
    taken = tl.load(rounds + rows).to(tl.int32) if REPLAY else tl.zeros([ROWS], tl.int32)
    failed = tl.full([ROWS], 1, tl.float32)
    for turn in range(turns):
        active = live & (turn < taken) if REPLAY else live & (failed > 0)
        noted = inputs + ((rows[:, None] * turns + turn) * ones if REPLAY else own)
        weight = tl.load(weights + turn)
        for span in range(length * tl.max(active.to(tl.int32), 0)):
            at, degree, on = _checks(spans, span, active)
            before, parity = _tile(START, inputs, on), _tile(1.0, inputs, on) * weight
            for j in range(degree):
                x = tl.load(posterior + _bits(edges, at + j, on), on, 0.0)
                x -= tl.load(messages + own + at + j, on, 0.0)
                tl.store(noted + at + j, x, on)
                tl.store(befores + own + at + j, before, on)
                before, parity = _join(before, _doubt(x, MIN_SUM), MIN_SUM), _signed(parity, x)
            tl.debug_barrier()
            after = _tile(START, inputs, on)
            for back in range(degree):
                edge = at + degree - 1 - back
                x = tl.load(noted + edge, on, 0.0)
                others = _join(tl.load(befores + own + edge, on, 0.5), after, MIN_SUM)
                after = _join(_doubt(x, MIN_SUM), after, MIN_SUM)
                new = _signed(parity, x) * (others if MIN_SUM else tl.log((1 - others) / others))
                tl.store(messages + own + edge, new, on)
                tl.store(posterior + _bits(edges, edge, on), x + new, on)
            tl.debug_barrier()
        if not REPLAY:
            taken += active.to(tl.int32)
            if (tl.max(active.to(tl.int32), 0) > 0) & ((turn == turns - 1) | EARLY_STOP):
                failed = _unsatisfied(posterior, edges, spans, length, active)
            tl.debug_barrier()
    if not REPLAY:
        tl.store(rounds + rows, taken.to(rounds.dtype.element_ty), live)
        tl.store(unsatisfied + rows, failed.to(rounds.dtype.element_ty), live)


@triton.jit
def _min_sum_adjoint(noted, bars, degree, on):
    """Turn the answers' gradients `bars` into the inputs'. Return Σ gradient · answer."""
    least, second = _tile(MIN_SUM_LIMIT, noted, on), _tile(MIN_SUM_LIMIT, noted, on)
    place, runner_up = tl.full(on.shape, -1, tl.int32), tl.full(on.shape, -1, tl.int32)
    parity = _tile(1.0, noted, on)
    for j in range(degree):
        x = tl.load(noted + j, on, 0.0)
        size, parity = tl.abs(x), _signed(parity, x)
        runner_up = tl.where(size < least, place, tl.where(size < second, j, runner_up))
        second = tl.where(size < least, least, tl.where(size < second, size, second))
        place, least = tl.where(size < least, j, place), tl.where(size < least, size, least)
    least_bar, second_bar = _tile(0.0, noted, on), _tile(0.0, noted, on)
    for j in range(degree):
        bar = _signed(parity, tl.load(noted + j, on, 0.0)) * tl.load(bars + j, on, 0.0)
        least_bar += tl.where(place == j, 0.0, bar)
        second_bar += tl.where(place == j, bar, 0.0)
    tl.debug_barrier()
    for j in range(degree):
        bar = tl.where(place == j, least_bar, tl.where(runner_up == j, second_bar, 0.0))
        tl.store(bars + j, _signed(bar, tl.load(noted + j, on, 0.0)), on)
    return least_bar * least + second_bar * second


@triton.jit
def _sum_product_adjoint(noted, bars, befores, products, sums, degree, on):
    before, parity = _tile(LEAST_ERROR, noted, on), _tile(1.0, noted, on)
    for j in range(degree):
        x = tl.load(noted + j, on, 0.0)
        tl.store(befores + j, before, on)
        before, parity = _join(before, _doubt(x, False), False), _signed(parity, x)
    tl.debug_barrier()
    after, total = _tile(LEAST_ERROR, noted, on), _tile(0.0, noted, on)
    product, owed = _tile(1.0, noted, on), _tile(0.0, noted, on)
    for back in range(degree):
        i = degree - 1 - back
        x, bar = tl.load(noted + i, on, 0.0), tl.load(bars + i, on, 0.0)
        error, others = _doubt(x, False), _join(tl.load(befores + i, on, 0.5), after, False)
        after, t = _join(error, after, False), _signed(1 - 2 * error, x)
        total += bar * _signed(parity, x) * tl.log((1 - others) / others)
        bar /= others * (1 - others)
        tl.store(bars + i, bar, on)
        tl.store(products + i, product, on)
        tl.store(sums + i, owed, on)
        product, owed = product * t, owed * t + bar * product
    tl.debug_barrier()
    product, owed = _tile(1.0, noted, on), _tile(0.0, noted, on)
    for j in range(degree):
        x, bar = tl.load(noted + j, on, 0.0), tl.load(bars + j, on, 0.0)
        error = _doubt(x, False)
        both = owed * tl.load(products + j, on, 0.0) + tl.load(sums + j, on, 0.0) * product
        tl.store(bars + j, error * (1 - error) * both, on)
        t = _signed(1 - 2 * error, x)
        product, owed = product * t, owed * t + bar * product
    return total


@triton.jit
def _backward(
    count, posterior_bars, messages_bar, weights_bar, inputs, befores, products, sums, rounds,
    weights, edges, spans, size, ones, length, turns, ROWS: tl.constexpr, MIN_SUM: tl.constexpr,
):  # fmt: skip
    rows, live = own_rows(count, ROWS)
    posterior_bar, own = posterior_bars + rows[:, None] * size, rows[:, None] * ones
    taken = tl.load(rounds + rows).to(tl.int32)
    for step in range(turns):
        turn = turns - 1 - step
        active, weight = live & (turn < taken), tl.load(weights + turn)
        total = tl.zeros([ROWS, SPAN], weight.dtype)
        for back in range(length * tl.max(active.to(tl.int32), 0)):
            at, degree, on = _checks(spans, length - 1 - back, active)
            here = own + at
            bars, noted = messages_bar + here, inputs + (rows[:, None] * turns + turn) * ones + at
            for j in range(degree):
                later = tl.load(posterior_bar + _bits(edges, at + j, on), on, 0.0)
                tl.store(bars + j, tl.load(bars + j, on, 0.0) + later, on)
            tl.debug_barrier()
            if MIN_SUM:
                total += _min_sum_adjoint(noted, bars, degree, on)
            else:
                total += _sum_product_adjoint(
                    noted, bars, befores + here, products + here, sums + here, degree, on
                )
            tl.debug_barrier()
            for j in range(degree):
                bit = posterior_bar + _bits(edges, at + j, on)
                bar = tl.load(bit, on, 0.0) + weight * tl.load(bars + j, on, 0.0)
                tl.store(bit, bar, on)
                tl.store(bars + j, -bar, on)
            tl.debug_barrier()
        tl.store(weights_bar + rows * turns + turn, tl.sum(total, 1), live)


def _graph(weights: Tensor, edges: Tensor, layers: Sequence[int], size: int) -> tuple[Any, ...]:
    spans, count = spans_of(edges, tuple(layers))
    return weights, edges, spans, size, len(edges), count, len(weights)


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    llr, messages, weights, sent, info, edges, layers, size, min_sum, early_stop = arguments
    messages = definition.first_messages(messages, edges).contiguous()
    posterior = definition.added(definition.combine(llr, sent, size), edges, messages)
    scratch = [llr.new_empty(messages.shape) for _ in range(2)]
    ends = [llr.new_empty(len(llr)) for _ in range(2)]
    tensors = posterior, messages, *scratch, *ends, *_graph(weights, edges, layers, size)
    launch(
        _forward, len(llr), _TILES, *tensors, MIN_SUM=min_sum, EARLY_STOP=early_stop, REPLAY=False
    )
    return *definition.read_out(llr, messages, sent, info, edges, size), messages, *ends


def _through_rounds(
    state: tuple[Tensor, ...],
    bars: tuple[Tensor, ...],
    rounds: Tensor,
    weights: Tensor,
    edges: Tensor,
    layers: Sequence[int],
    min_sum: bool,
) -> None:
    graph, count = _graph(weights, edges, layers, state[0].shape[1]), len(rounds)
    inputs = rounds.new_empty(count, len(weights), len(edges))
    scratch = [rounds.new_empty(state[1].shape) for _ in range(3)]
    tensors = *state, inputs, scratch[0], rounds, rounds, *graph
    launch(_forward, count, _TILES, *tensors, MIN_SUM=min_sum, EARLY_STOP=False, REPLAY=True)
    launch(_backward, count, _TILES, *bars, inputs, *scratch, rounds, *graph, MIN_SUM=min_sum)


backward = functools.partial(around_rounds, _through_rounds)
