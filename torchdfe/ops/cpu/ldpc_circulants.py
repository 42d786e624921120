"""The kernel for `definitions.ldpc` with checks side by side, for quasi-cyclic codes.

One word at a time fits the cache far longer than 16 do, stops as soon as it can, and makes a batch
of one as quick as any.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import inline, kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.lanes import WIDTH, any_lane, splat
from torchdfe.ops.cpu.ldpc_checks import add_messages, run_round, unsatisfied
from torchdfe.ops.cpu.ldpc_places import (
    checks_side_by_side,
    load_lanes,
    store_lanes,
    unchecked,
)
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load_eight, scalars, store_eight, tile
from torchdfe.ops.definitions.metrics import LLR_LIMIT, OUTPUT_LIMIT


class Plan(NamedTuple):
    graph: tuple[np.ndarray, ...]  #: from `checks_side_by_side`
    cost: float  #: of a round, as a number of edges that have no pieces


_plans, _runs = WeakTensorKeyDictionary(), WeakTensorKeyDictionary()


def plan(edges: Tensor, layers: Sequence[int]) -> Plan:
    """A code's `edges` never change, so their plan lasts as long as they do."""
    if edges not in _plans:
        graph = checks_side_by_side(edges.numpy(), layers)
        _plans[edges] = Plan(graph, len(graph[0]) + 0.2 * len(graph[1]))
    return _plans[edges]


def _runs_of(index: Tensor) -> np.ndarray:
    """Cut an index into runs of up to 16 bits in a row: the place in it, the bit and a mask."""
    if index not in _runs:
        bits, places = index.numpy(), np.arange(len(index))
        starts = np.flatnonzero((np.diff(bits, prepend=-2) != 1) | (places % WIDTH == 0))
        masks = (1 << np.diff(starts, append=len(bits))) - 1
        _runs[index] = np.stack([starts, bits[starts], masks], 1)
    return _runs[index]


@inline
def _move_messages(messages: Any, row: Any, layers: Any, size: int, is_load: bool) -> None:
    """Transpose between the groups' lanes and a word's `size` messages, check after check."""
    lanes, edge, start = scalars(messages), 0, 0
    for layer in range(0, len(layers), 2):
        checks, degree = layers[layer], layers[layer + 1]
        for first in range(0, checks, WIDTH):
            at = start + first * degree
            # What this moves in excess, the later groups put right.
            if at + WIDTH * degree + 8 <= size:
                for j in range(0, degree, 8):
                    column = max(min(j, degree - 8), 0)
                    if is_load:
                        load_eight(lanes, (edge + column) * WIDTH, row, at + column, degree)
                    else:
                        store_eight(lanes, (edge + column) * WIDTH, row, at + column, degree)
            else:
                for lane in range(WIDTH):
                    for j in range(degree):
                        here, there = (edge + j) * WIDTH + lane, at + lane * degree + j
                        if is_load:
                            lanes[here] = row[min(there, size - 1)]
                        elif there < size:
                            row[there] = lanes[here]
            edge += degree
        start += checks * degree


@kernel
def _forward(
    queue: Any, llr: Any, start: Any, weights: Any, runs: Any, graph: Any, options: Any, outs: Any
) -> None:
    (sent, info), (places, pieces, groups, layers) = runs, graph
    (size, degree, min_sum, early_stop), edges = options, outs[2].shape[1]
    vectors, messages = -(-size // WIDTH), tile(llr, len(places) + 8)
    channel, sums = tile(llr, vectors), tile(llr, vectors)
    inputs, incoming = scalars(channel), scalars(sums)
    posterior = incoming, unchecked(places), unchecked(pieces), True
    state = posterior, messages, tile(llr, degree), tile(llr, degree), tile(llr, degree)
    setting = flush_denormals()
    for first in claims(queue):
        word = first // WIDTH
        clear(channel, vectors)
        zero, observed = channel[0], scalars(llr[word])
        for i in range(len(sent)):
            at, bit, mask = sent[i, 0], sent[i, 1], sent[i, 2]
            own = clip(load_lanes(observed, at, mask, zero), LLR_LIMIT)
            own += load_lanes(inputs, bit, mask, zero)
            store_lanes(inputs, bit, mask, own)
        for i in range(vectors):
            sums[i] = channel[i]
        if start.size:
            _move_messages(messages, scalars(start[word]), layers, edges, True)
            add_messages(posterior, messages, len(places))
        else:
            clear(messages, len(places))

        rounds, failed = 0, zero + 1.0
        while rounds < len(weights) and any_lane(failed > 0.5):
            run_round(state, groups, splat(zero, weights[rounds]), zero < 1.0, min_sum)
            rounds += 1
            if early_stop or rounds == len(weights):
                failed = unsatisfied(posterior, groups, zero + 1.0, rounds == len(weights), True)

        clear(sums, vectors)
        add_messages(posterior, messages, len(places))
        _move_messages(messages, scalars(outs[2][word]), layers, edges, False)
        decided, extrinsic = scalars(outs[0][word]), scalars(outs[1][word])
        for i in range(len(sent)):
            at, bit, mask = sent[i, 0], sent[i, 1], sent[i, 2]
            own = clip(load_lanes(observed, at, mask, zero), LLR_LIMIT)
            copies = load_lanes(inputs, bit, mask, zero) - own
            found = load_lanes(incoming, bit, mask, zero) + copies
            store_lanes(extrinsic, at, mask, clip(found, OUTPUT_LIMIT))
        for i in range(len(info)):
            at, bit, mask = info[i, 0], info[i, 1], info[i, 2]
            found = load_lanes(inputs, bit, mask, zero)
            found += load_lanes(incoming, bit, mask, zero)
            store_lanes(decided, at, mask, clip(found, OUTPUT_LIMIT))
        sums[0], outs[3][word], outs[4][word] = failed, rounds, 0
        for lane in range(WIDTH):
            outs[4][word] += incoming[lane]
    restore(setting)


def decode(
    inputs: tuple[Tensor, ...],
    sent: Tensor,
    info: Tensor,
    graph: tuple[np.ndarray, ...],
    options: tuple[Any, ...],
    outs: tuple[Tensor, ...],
) -> None:
    # Threads claim rows by the 16, so each word counts as that many.
    runs = _runs_of(sent), _runs_of(info)
    launch(_forward, WIDTH * len(inputs[0]), *inputs, runs, graph, options, outs)
