"""A systematic encoder for any parity-check matrix, after Richardson and Urbanke (2001).

Most parity bits follow one by one, each from a check in which it is the last unknown. Where no
such check is left, a bit is set aside as if it were known. The checks that stay unused, the gap,
then fix those bits through a small dense system.
"""

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe import ops
from torchdfe.codes.ldpc_layers import Checks, ordered_layers
from torchdfe.constant import Constant
from torchdfe.errors import InputError
from torchdfe.limits import MAX_LDPC_GAP

_ROWS_AT_ONCE = 1024
_SPARE = 64  # bits that are tried beyond those needed, since some depend on others


class Encoder(nn.Module):
    """Maps bits [B, k] to words [size, B], which have them in the places `info`.

    Those are the first k places wherever the matrix allows it.
    """

    def __init__(self, checks: Checks, size: int) -> None:
        super().__init__()
        steps, unused = _triangulate(checks, size)
        if len(unused) > MAX_LDPC_GAP:
            raise InputError(
                f"the matrix is too dense to encode: {len(unused):,} of its checks have no "
                f"triangular form, past the limit of {MAX_LDPC_GAP:,}"
            )
        free = sorted(set(range(size)) - {step[0] for step in steps})
        solved, inverse = _solve_gap(steps, unused, free, size)
        self.size, self.gap = size, len(unused) if solved else 0
        # Each unused check leaves its sum in a further place, after the word.
        steps += [[size + i, *check] for i, check in enumerate(unused[: self.gap])]
        self.layers = ordered_layers(steps, size + self.gap)
        self.info, self.solved, self.inverse = (
            Constant(torch.from_numpy(np.array(values, np.int64)), persistent=False)
            for values in (sorted(set(free) - set(solved)), solved, inverse)
        )

    def forward(self, bits: Tensor) -> Tensor:
        words = bits.new_zeros(self.size + self.gap, len(bits))
        words = self._substitute(words.index_copy(0, self.info.value(), bits.T.contiguous()))
        if self.gap:
            solution = self._solution(words[self.size :])
            words = self._substitute(words.index_copy(0, self.solved.value(), solution))
        return words[: self.size]

    def _substitute(self, words: Tensor) -> Tensor:
        return ops.ldpc_encode(words, self.layers.edges.value(), self.layers.shapes)

    def _solution(self, syndrome: Tensor) -> Tensor:
        # In double precision, which no autocast rounds.
        shifts, sums = torch.arange(8, device=syndrome.device).byte(), syndrome.double()
        parts = [
            (rows.byte()[..., None] >> shifts & 1).flatten(1)[:, : self.gap].double() @ sums
            for rows in self.inverse.value().split(_ROWS_AT_ONCE)
        ]
        return (torch.cat(parts).int() & 1).byte()


def _triangulate(checks: Checks, size: int) -> tuple[Checks, Checks]:
    """Return the checks that each give a bit, in order and with that bit first; and the others."""
    given = max(size - len(checks), 0)
    unknown = [{bit for bit in check if bit >= given} for check in checks]
    checks_with: Checks = [[] for _ in range(size)]
    for index, bits in enumerate(unknown):
        for bit in bits:
            checks_with[bit].append(index)
    queue = sorted((len(bits), index) for index, bits in enumerate(unknown) if bits)
    steps, unused = [], dict(enumerate(checks))
    while queue:
        count, index = heapq.heappop(queue)
        if count != len(unknown[index]):
            continue
        # Its other unknowns are set aside, and those in many checks help the most.
        first = min(unknown[index], key=lambda bit: (len(checks_with[bit]), -bit))
        steps.append([first, *(bit for bit in unused.pop(index) if bit != first)])
        for bit in list(unknown[index]):
            for other in checks_with[bit]:
                unknown[other].remove(bit)
                if unknown[other]:
                    heapq.heappush(queue, (len(unknown[other]), other))
    return steps, list(unused.values())


def _solve_gap(
    steps: Checks, unused: Checks, free: list[int], size: int
) -> tuple[list[int], np.ndarray]:
    """Choose the last `free` bits that can satisfy the `unused` checks.

    Returns them, and the matrix that gives them from the syndrome that zeros in their place leave,
    with its rows packed into bytes.
    """
    gap, effect = len(unused), [0] * size  # the unused checks that a change of each bit upsets
    for index, check in enumerate(unused):
        for bit in check:
            effect[bit] ^= 1 << index
    for first, *others in reversed(steps):
        for bit in others:
            effect[bit] ^= effect[first]

    solved: list[int] = []
    waiting, width, inverse = reversed(free), -(-gap // 64) * 8, np.zeros((0, gap), np.uint8)
    useful: Iterator[int] = waiting
    while len(solved) < gap and (new := [*islice(useful, gap * 9 // 8 - len(solved) + _SPARE)]):
        tried = solved + new
        packed = bytearray().join(effect[bit].to_bytes(width, "little") for bit in tried)
        rows = np.frombuffer(packed, np.uint8).reshape(-1, width)
        pivots = _invert(rows)
        solved, places = [tried[row] for row in pivots], list(pivots.values())
        spread = np.zeros((gap, gap), np.uint8)
        spread[places] = np.unpackbits(rows[list(pivots)], axis=1, count=gap, bitorder="little")
        rest = sorted(set(range(gap)) - set(places))
        spread[rest, rest] = 1
        # Where checks depend on each other, no bits fill the gap. Only those are tried further
        # whose effect is not normal to all that the chosen ones are normal to.
        normals = [
            int.from_bytes(np.packbits(spread[:, x], bitorder="little").tobytes(), "little")
            for x in rest
        ]
        useful = (x for x in waiting if any((effect[x] & y).bit_count() & 1 for y in normals))
        inverse = spread.take(places, axis=1).T
    return solved, np.packbits(inverse, axis=1, bitorder="little")


def _invert(rows: np.ndarray) -> dict[int, int]:
    """Run Gauss-Jordan on packed rows, and return the pivots' places of the independent ones.

    It works in place: a pivot's column comes to say which rows have the pivot's row added to them.
    Eight pivots are applied at once, from a table of their sums (the method of the four Russians).
    """
    pivots: dict[int, int] = {}
    words, taken = rows.view(np.uint64), 0
    for start in range(0, len(rows), 8):
        block, found = [int.from_bytes(x.tobytes(), "little") for x in rows[start : start + 8]], {}
        for at in range(len(block)):
            if (place := (block[at] & ~taken).bit_length() - 1) >= 0:
                found[at], taken, added = place, taken | 1 << place, block[at] ^ 1 << place
                block = [x ^ added * (x >> place & (n != at)) for n, x in enumerate(block)]
        done = np.stack([np.frombuffer(x.to_bytes(rows.shape[1], "little"), "u1") for x in block])
        sums, choices = np.zeros_like(rows[:1]), np.zeros(len(rows), np.intp)
        for at, place in found.items():
            choices += (rows[:, place // 8] >> place % 8 & 1) * np.intp(len(sums))
            added = done[at].copy()
            added[place // 8] ^= 1 << place % 8
            sums = np.r_[sums, sums ^ added]
        for first in range(0, len(rows) if found else 0, 128):  # a piece that stays in the cache
            words[first : first + 128] ^= sums.view(np.uint64)[choices[first : first + 128]]
        rows[start : start + 8] = done
        pivots |= {start + at: place for at, place in found.items()}
    return pivots
