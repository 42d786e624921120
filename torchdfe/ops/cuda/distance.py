"""The kernel for `definitions.distance`.

A thread first encodes its block into words of 16 steps, one for each generator. Those are few
enough to stay in the cache, from where the interleaver then picks each sent bit.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops import layout
from torchdfe.ops.cuda.launch import kernel, per_block
from torchdfe.ops.cuda.threads import (
    add_product,
    conj,
    dot,
    indices,
    item,
    load,
    load_number,
    load_numbers,
    own_block,
    store,
    subtract,
    total,
    within,
    zeros,
)

_STEPS = tl.constexpr(16)


@triton.jit
def _sent_bit(words, index, signs, own, i, end, N: tl.constexpr):
    place = tl.load(index + i, i < end, 0).to(tl.uint32)
    step = place // N
    bit = load(words, item(own, step // _STEPS * N + place % N)) >> (step % _STEPS).to(tl.int32)
    return (bit if signs is None else bit ^ (tl.load(signs + i, i < end, 0) < 0)) & 1


@kernel
def _forward(
    count, llr, index, signs, points, taps, samples, words, out, known, size, length,
    GENERATORS: tl.constexpr, MEMORY: tl.constexpr, Q: tl.constexpr, L: tl.constexpr,
    RUN: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    N: tl.constexpr = len(GENERATORS)
    own, register = own_block(count, ROWS), tl.zeros([ROWS], tl.int32)
    for word in range(length):
        values = [load(llr, within(own, word * _STEPS + u, known)) for u in indices(_STEPS)]
        register = register >> _STEPS | total(
            [tl.where(values[u] < 0, 1 << MEMORY + u, 0) for u in indices(_STEPS)]
        )
        for j in tl.static_range(N):
            coded = tl.zeros_like(register)
            for tap in tl.static_range(MEMORY + 1):
                coded ^= (register >> tap) * (GENERATORS[j] >> tap & 1)
            store(words, item(own, word * N + j), coded)

    h, found = load_numbers(taps, own, L), tl.zeros([ROWS], out.dtype.element_ty)
    echoes = [zeros(found, 2) for _ in indices(L)]  # of the symbols so far, in the next samples
    for first in range(0, size + L - 1, RUN):
        observed = [
            load_number(samples, within(own, first + u, size + L - 1)) for u in indices(RUN)
        ]
        bits = [
            _sent_bit(words, index, signs, own, first * Q + i, size * Q, N)
            for i in indices(RUN * Q)
        ]
        for u in tl.static_range(RUN):
            label = total([bits[u * Q + q] << Q - 1 - q for q in indices(Q)])
            point = load_number(points, (label, own[1], own[2] & (first + u < size)))
            echoes = [add_product(echoes[lag], conj(h[lag]), point) for lag in indices(L)]
            gap, echoes = subtract(observed[u], echoes[0]), echoes[1:] + [zeros(found, 2)]
            found += dot(gap, gap)
    store(out, own, found)


def forward(llr: Tensor, generators: list[int], *arguments: Any) -> Tensor:
    (blocks, known), memory = llr.shape, max(generators).bit_length() - 1
    index, _, points, taps, _ = arguments
    bits, length = len(points).bit_length() - 1, triton.cdiv(known + memory + 1, _STEPS.value)
    words, out = (
        layout.empty(llr, blocks, length, len(generators), dtype=torch.int32),
        llr.new_empty(blocks),
    )
    per_block(
        _forward, blocks, llr, *arguments, words, out, known, len(index) // bits, length,
        GENERATORS=tuple(generators), MEMORY=memory, Q=bits, L=taps.shape[1],
        RUN=4 if taps.shape[1] <= 12 else 1,
    )  # fmt: skip
    return out
