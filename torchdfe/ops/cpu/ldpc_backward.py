"""The gradient of `definitions.ldpc`'s rounds: they run again, note their inputs, and run back.

A check leaves posterior = x + new, of x = posterior - old. So the new message's gradient gains
the posterior's; x's is the posterior's, plus what the other bits' answers owe it; and that becomes
the gradient of the earlier posterior and, negated, of the old message.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.elementary import log_ratio
from torchdfe.ops.cpu.lanes import WIDTH, splat, where
from torchdfe.ops.cpu.ldpc_checks import either, error_of, magnitude, run_check
from torchdfe.ops.cpu.ldpc_places import unchecked
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, scalars, store, tile
from torchdfe.ops.definitions.ldpc import LEAST_ERROR, MIN_SUM_LIMIT


@inline
def _signed(value: Any, x: Any) -> Any:
    return where(x < 0.0, 0.0 - value, value)


@inline
def _min_sum(inputs: Any, at: int, degree: int, bars: Any) -> Any:
    """Turn the answers' gradients `bars` into the inputs'. Return Σ gradient · answer."""
    zero = splat(bars[0], 0.0)
    least = second = zero + MIN_SUM_LIMIT
    place, runner_up, parity = zero - 1.0, zero - 1.0, zero + 1.0
    for j in range(degree):
        size, parity = magnitude(inputs[at + j]), _signed(parity, inputs[at + j])
        runner_up = where(size < least, place, where(size < second, j, runner_up))
        second = where(size < least, least, where(size < second, size, second))
        place, least = where(size < least, j, place), where(size < least, size, least)
    least_bar = second_bar = zero
    for j in range(degree):
        bar, is_least = _signed(parity, inputs[at + j]) * bars[j], magnitude(place - j) < 0.5
        least_bar += where(is_least, 0.0, bar)
        second_bar += where(is_least, bar, 0.0)
    for j in range(degree):
        bar = where(magnitude(runner_up - j) < 0.5, second_bar, 0.0)
        bars[j] = _signed(where(magnitude(place - j) < 0.5, least_bar, bar), inputs[at + j])
    return least_bar * least + second_bar * second


@inline
def _sum_product(inputs: Any, at: int, degree: int, bars: Any, scratch: Any) -> Any:
    """Like `_min_sum`.

    With t = tanh(x/2), answer j moves with x_i by (1 - t_i²)/(1 - T_j²) times the product of the t
    of all but i and j, where T_j is that of all but j. The sum over j is carried along with the
    product, from either side, so nothing is divided by a t that may be 0.
    """
    errors, befores, products, sums = scratch
    total = splat(bars[0], 0.0)
    before = after = total + LEAST_ERROR
    parity = total + 1.0
    for j in range(degree):
        errors[j], befores[j] = error_of(inputs[at + j]), before
        before, parity = either(errors[j], before), _signed(parity, inputs[at + j])
    product, owed = total + 1.0, total
    for j in range(degree - 1, -1, -1):
        x, error = inputs[at + j], either(befores[j], after)
        after, t = either(errors[j], after), _signed(1.0 - 2.0 * errors[j], x)
        total += bars[j] * _signed(parity, x) * log_ratio(1.0 - error, error)
        bars[j], products[j], sums[j] = bars[j] / (error * (1.0 - error)), product, owed
        product, owed = product * t, owed * t + bars[j] * product
    product, owed = splat(total, 1.0), splat(total, 0.0)
    for j in range(degree):
        t, own = _signed(1.0 - 2.0 * errors[j], inputs[at + j]), bars[j]
        bars[j] = errors[j] * (1.0 - errors[j]) * (owed * products[j] + sums[j] * product)
        product, owed = product * t, owed * t + own * product
    return total


@kernel
def _backward(
    queue: Any, start: Any, bars: Any, rounds: Any, weights: Any, graph: Any, options: Any
) -> None:
    (edges, offsets, layers), (widest, most, min_sum), size = graph, options, start[0].shape[1]
    posterior, messages = tile(rounds, size), tile(rounds, len(edges))
    history, weights_bar = tile(rounds, most * len(edges)), tile(rounds, len(weights))
    scratch = tile(rounds, widest), tile(rounds, widest), tile(rounds, widest), tile(rounds, widest)
    own = tile(rounds, widest)
    lanes = scalars(posterior), unchecked(offsets), unchecked(offsets), False
    state = lanes, messages, own, scratch[0], scratch[1]
    setting = flush_denormals()
    for first in claims(queue):
        load(own, rounds, first, 1)
        taken, longest = own[0], 0
        for row in range(first, min(first + WIDTH, len(rounds))):
            longest = max(longest, int(rounds[row]))
        load(posterior, start[0], first, size)
        load(messages, start[1], first, len(edges))
        for turn in range(longest):
            weight, at = splat(taken, weights[turn]), 0
            for layer in range(0, len(layers), 2):
                degree = layers[layer + 1]
                for _ in range(layers[layer]):
                    run_check(state, at, degree, weight, taken > turn, min_sum)
                    for j in range(degree):
                        history[turn * len(edges) + at + j] = own[j]
                    at += degree

        posterior_bar, messages_bar = posterior, messages
        load(posterior_bar, bars[0], first, size)
        load(messages_bar, bars[1], first, len(edges))
        clear(weights_bar, len(weights))
        for turn in range(longest - 1, -1, -1):
            active, at = taken > turn, len(edges)
            for layer in range(len(layers) - 2, -1, -2):
                degree, total = layers[layer + 1], splat(taken, 0.0)
                for _ in range(layers[layer]):
                    at -= degree
                    for j in range(degree):
                        bar = messages_bar[at + j] + posterior_bar[edges[at + j]]
                        own[j] = where(active, bar, 0.0)
                    if min_sum:
                        total += _min_sum(history, turn * len(edges) + at, degree, own)
                    else:
                        total += _sum_product(history, turn * len(edges) + at, degree, own, scratch)
                    for j in range(degree):
                        bar = posterior_bar[edges[at + j]] + weights[turn] * own[j]
                        posterior_bar[edges[at + j]] = bar
                        messages_bar[at + j] = where(active, 0.0 - bar, messages_bar[at + j])
                weights_bar[turn] += total
        store(posterior_bar, bars[0], first, size)
        store(messages_bar, bars[1], first, len(edges))
        store(weights_bar, bars[2], first, len(weights))
    restore(setting)


def through_rounds(
    state: tuple[Tensor, ...],
    bars: tuple[Tensor, ...],
    rounds: Tensor,
    weights: Tensor,
    edges: Tensor,
    layers: Sequence[int],
    min_sum: bool,
) -> None:
    options = max(layers[1::2]), int(max(rounds.tolist(), default=0)), min_sum
    graph = edges, WIDTH * edges, np.array(layers)
    launch(_backward, len(rounds), state, bars, rounds, weights, graph, options)
