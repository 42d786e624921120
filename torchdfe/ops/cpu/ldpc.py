"""Kernels for `definitions.ldpc`, with words side by side unless checks do better."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu import ldpc_circulants
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.denormals import flush_denormals, restore
from torchdfe.ops.cpu.lanes import WIDTH, any_lane, minimum, splat, where
from torchdfe.ops.cpu.ldpc_backward import through_rounds
from torchdfe.ops.cpu.ldpc_checks import add_messages, run_round, unsatisfied
from torchdfe.ops.cpu.ldpc_places import unchecked
from torchdfe.ops.cpu.metrics import clip
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, scalars, store, tile
from torchdfe.ops.definitions.ldpc import outputs
from torchdfe.ops.definitions.metrics import LLR_LIMIT, OUTPUT_LIMIT
from torchdfe.ops.ldpc_adjoint import around_rounds

_CACHED_EDGES = 1 << 17
_FRESH_PAGES = 16 << 20  # bytes, past which the allocator has no used memory to offer


@kernel
def _forward(
    queue: Any, llr: Any, start: Any, weights: Any, places: Any, graph: Any, options: Any, outs: Any
) -> None:
    (sent, info), (offsets, layers), (size, degree, min_sum, early_stop) = places, graph, options
    observed, channel = tile(llr, len(sent)), tile(llr, size)
    posterior, messages = tile(llr, size), tile(llr, len(offsets))
    lanes = scalars(posterior), unchecked(offsets), unchecked(offsets), False
    state = lanes, messages, tile(llr, degree), tile(llr, degree), tile(llr, degree)
    setting = flush_denormals()
    for first in claims(queue):
        load(observed, llr, first, len(sent))
        clear(channel, size)
        for i in range(len(sent)):
            channel[sent[i]] += clip(observed[i], LLR_LIMIT)
        for i in range(size):
            posterior[i] = channel[i]
        if start.size:
            load(messages, start, first, len(offsets))
            add_messages(lanes, messages, len(offsets))
        else:
            clear(messages, len(offsets))

        rounds, failed = splat(channel[0], 0.0), splat(channel[0], 1.0)
        for turn in range(len(weights)):
            active, is_last = failed > 0.5, turn == len(weights) - 1
            run_round(state, layers, splat(failed, weights[turn]), active, min_sum)
            rounds = where(active, rounds + 1.0, rounds)
            if early_stop or is_last:
                failed = unsatisfied(lanes, layers, minimum(failed, 1.0), is_last, False)
                if not any_lane(failed > 0.5):
                    break

        incoming = posterior
        clear(incoming, size)
        add_messages(lanes, messages, len(offsets))
        store(messages, outs[2], first, len(offsets))
        for i in range(len(sent)):
            copies = channel[sent[i]] - clip(observed[i], LLR_LIMIT)
            observed[i] = clip(incoming[sent[i]] + copies, OUTPUT_LIMIT)
        store(observed, outs[1], first, len(sent))
        for i in range(len(info)):  # they are never more than the bits that are sent
            observed[i] = clip(channel[info[i]] + incoming[info[i]], OUTPUT_LIMIT)
        store(observed, outs[0], first, len(info))
        observed[0], channel[0] = rounds, failed
        store(observed, outs[3], first, 1)
        store(channel, outs[4], first, 1)
    restore(setting)


def forward(
    llr: Tensor,
    messages: Tensor,
    weights: Tensor,
    sent: Tensor,
    info: Tensor,
    edges: Tensor,
    layers: Sequence[int],
    size: int,
    min_sum: bool,
    early_stop: bool,
) -> tuple[Tensor, ...]:
    inputs, outs = (llr, messages, weights), outputs(llr, messages, weights, sent, info, edges)
    if outs[2].nbytes > _FRESH_PAGES:  # NumPy asks for huge pages, which fault 512 times less often
        outs = *outs[:2], torch.from_numpy(np.empty_like(outs[2].numpy())), *outs[3:]
    options = size, max(layers[1::2]), min_sum, early_stop
    plan, shapes = ldpc_circulants.plan(edges, layers), np.array(layers)
    # Words side by side wait for the slowest, and long ones overflow the cache.
    handicap = 1.4 if early_stop or len(edges) > _CACHED_EDGES else 1.0
    if len(llr) * plan.cost < handicap * -(-len(llr) // WIDTH) * len(edges):
        ldpc_circulants.decode(inputs, sent, info, (*plan.graph, shapes), options, outs)
    else:
        launch(_forward, len(llr), *inputs, (sent, info), (WIDTH * edges, shapes), options, outs)
    return outs


backward = partial(around_rounds, through_rounds)
