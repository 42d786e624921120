"""One round of `definitions.ldpc` over all checks, and the test of the syndrome."""

from typing import Any

from llvmlite import ir

from torchdfe.ops.cpu.compiler import inline
from torchdfe.ops.cpu.elementary import exp, log_ratio
from torchdfe.ops.cpu.lanes import (
    WIDTH,
    Vector,
    any_lane,
    lanewise,
    maximum,
    minimum,
    splat,
    where,
)
from torchdfe.ops.cpu.ldpc_places import read, write
from torchdfe.ops.cpu.tiles import local
from torchdfe.ops.definitions.ldpc import ERASED, LEAST_ERROR, MIN_SUM_LIMIT


def _flipped(value: Vector, by: Vector) -> Vector:
    builder, floats = value.builder, value.value.type
    whole = ir.VectorType(ir.IntType(32 if isinstance(floats.element, ir.FloatType) else 64), WIDTH)
    bits, other, sign = (builder.bitcast(x.value, whole) for x in (value, by, by.like(-0.0)))
    return Vector(builder, builder.bitcast(builder.xor(bits, builder.and_(other, sign)), floats))


#: The first argument, negated where the second has its sign bit set. It is one instruction.
flip = lanewise(1)(lambda a, b: [_flipped(a[0], b[0])])
magnitude = lanewise(1)(lambda a: [_flipped(a[0], a[0])])


@inline
def error_of(x: Any) -> Any:
    """The chance that the sign of an LLR is wrong."""
    odds = exp(flip(magnitude(x), -1.0))
    return odds / (odds + 1.0)


@inline
def either(a: Any, b: Any) -> Any:
    """The chance of just one of two errors."""
    return a + b * (1.0 - 2.0 * a)


@inline
def _min_sum(state: Any, inputs: Any, at: int, degree: int, weight: Any, active: Any) -> None:
    posterior, messages, _, _, _ = state
    least = second = splat(weight, MIN_SUM_LIMIT)
    for j in range(degree):
        x = read(posterior, at + j) - messages[at + j]
        inputs[j], weight = x, flip(weight, x)
        second = minimum(second, maximum(magnitude(x), least))
        least = minimum(least, magnitude(x))
    usual, for_least = weight * least, weight * second
    for j in range(degree):
        x = inputs[j]
        new = flip(where(magnitude(x) > least, usual, for_least), x)
        messages[at + j] = where(active, new, messages[at + j])
        write(posterior, at + j, x + new)


@inline
def _sum_product(state: Any, at: int, degree: int, weight: Any, active: Any) -> None:
    posterior, messages, inputs, errors, befores = state
    before = after = splat(weight, LEAST_ERROR)
    for j in range(degree):
        x = read(posterior, at + j) - messages[at + j]
        inputs[j], errors[j], befores[j], weight = x, error_of(x), before, flip(weight, x)
        before = either(errors[j], before)
    for j in range(degree - 1, -1, -1):
        x, error = inputs[j], either(befores[j], after)
        after = either(errors[j], after)
        new = flip(weight, x) * log_ratio(1.0 - error, error)
        messages[at + j] = where(active, new, messages[at + j])
        write(posterior, at + j, x + new)


@inline
def run_check(state: Any, at: int, degree: int, weight: Any, active: Any, min_sum: bool) -> None:
    """Update the messages of the `active` lanes. The posteriors of the others become void.

    `state` has the posteriors as `read` takes them, the messages, and three tiles of a check's
    size. The first of those is left with the check's inputs.
    """
    if min_sum:
        _min_sum(state, state[2], at, degree, weight, active)
    else:
        _sum_product(state, at, degree, weight, active)


@inline
def _unrolled(state: Any, at: int, checks: int, degree: int, weight: Any, active: Any) -> None:
    """A layer of min-sum, for a constant degree: the inputs then stay in registers."""
    inputs = local(state[1], 10)
    for check in range(checks):
        _min_sum(state, inputs, at + check * degree, degree, weight, active)


@inline
def run_round(state: Any, layers: Any, weight: Any, active: Any, min_sum: bool) -> None:
    at = 0
    for layer in range(0, len(layers), 2):
        checks, degree = layers[layer], layers[layer + 1]
        if not min_sum or not 4 <= degree <= 10:
            for check in range(checks):
                run_check(state, at + check * degree, degree, weight, active, min_sum)
        elif degree == 4:
            _unrolled(state, at, checks, 4, weight, active)
        elif degree == 5:
            _unrolled(state, at, checks, 5, weight, active)
        elif degree == 6:
            _unrolled(state, at, checks, 6, weight, active)
        elif degree == 7:
            _unrolled(state, at, checks, 7, weight, active)
        elif degree == 8:
            _unrolled(state, at, checks, 8, weight, active)
        elif degree == 9:
            _unrolled(state, at, checks, 9, weight, active)
        else:
            _unrolled(state, at, checks, 10, weight, active)
        at += checks * degree


@inline
def add_messages(posterior: Any, messages: Any, count: int) -> None:
    for edge in range(count):
        write(posterior, edge, read(posterior, edge) + messages[edge])


@inline
def unsatisfied(posterior: Any, layers: Any, wanted: Any, count_all: bool, one_word: bool) -> Any:
    """Count the checks that fail, in the lanes that are 1 in `wanted`.

    Unless it is to `count_all`, it stops once each word is known to fail one.
    """
    at, count = 0, splat(wanted, 0.0)
    for layer in range(0, len(layers), 2):
        for _ in range(layers[layer]):
            parity = wanted
            for edge in range(at, at + layers[layer + 1]):
                x = read(posterior, edge)
                parity = where(magnitude(x) > ERASED, flip(parity, x), 0.0)
            count += where(parity > 0.5, 0.0, wanted)
            is_known = any_lane(count > 0.5) if one_word else not any_lane(count < wanted)
            if is_known and not count_all:
                return count
            at += layers[layer + 1]
    return count
