"""The 5G NR LDPC code of 3GPP TS 38.212, sections 5.2.2, 5.3.2 and 5.4.2.1."""

import functools
from pathlib import Path

import numpy as np
import yaml

from torchdfe.codes.ldpc_layers import Checks, checks_of
from torchdfe.io.ldpc_files import Matrix, lift

# Table 5.3.2-1: each lifting size, and its set.
_LIFTINGS = {
    odd << doublings: index
    for index, odd in enumerate([2, 3, 5, 7, 9, 11, 13, 15])
    for doublings in range(8)
    if odd << doublings <= 384
}
_INFO_COLUMNS, _CORE_ROWS = {1: 22, 2: 10}, 4


@functools.cache
def _base_graph(graph: int) -> np.ndarray:
    """Return a line for each circulant: its row, its column and its eight shifts."""
    text = Path(__file__).with_name("ldpc_base_graphs.yaml").read_text(encoding="utf-8")
    rows = enumerate(yaml.safe_load(text)[graph])
    return np.array([[i, j, *map(int, x.split())] for i, row in rows for j, x in row.items()])


def choose_graph(info_bits: int, coded_bits: int) -> int:
    """Section 7.2.2."""
    rate = info_bits / coded_bits
    return 2 if info_bits <= 292 or rate <= 0.25 or (info_bits <= 3824 and rate <= 0.67) else 1


def nr_matrix(info_bits: int, coded_bits: int, graph: int) -> tuple[Matrix, Checks]:
    """Return the matrix, and the same code's checks in a triangular form, for the encoder.

    What one code block cannot hold is shared evenly among several, which are sent in turn. The
    columns are the information bits of all blocks, and then their parity bits.
    """
    count = -(-info_bits // (384 * _INFO_COLUMNS[graph]))
    parts, triangular, info_start, height = [], [], 0, 0
    for index in range(count):
        bits, length = (info_bits + index) // count, (coded_bits + index) // count
        block, solvable = _code_block(bits, length, graph)
        parity = info_bits + height + np.arange(block.shape[0])
        places = np.concatenate([info_start + np.arange(bits), parity])
        parts.append((block.rows + height, places[block.columns], places[block.sent]))
        triangular += checks_of(solvable._replace(columns=places[solvable.columns]))
        info_start, height = info_start + bits, height + block.shape[0]
    rows, columns, sent = map(np.concatenate, zip(*parts, strict=True))
    return Matrix(rows, columns, (height, info_bits + height), sent), triangular


def _code_block(bits: int, length: int, graph: int) -> tuple[Matrix, Matrix]:
    """Leave out the filler bits, and the checks whose own parity bit is never sent."""
    filled = 22 if graph == 1 else 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
    lifting = min(size for size in _LIFTINGS if filled * size >= bits)
    table = _base_graph(graph)
    rows, columns = lift(table[:, [0, 1, 2 + _LIFTINGS[lifting]]], lifting)
    first_parity = _INFO_COLUMNS[graph] * lifting
    is_filler = (bits <= columns) & (columns < first_parity)
    columns = np.where(columns < bits, columns, columns - first_parity + bits)

    # The circular buffer, from redundancy version 0. It lacks the first two columns of circulants.
    sent = np.resize(np.arange(min(2 * lifting, bits), bits + rows.max() + 1), length)
    height = max(_CORE_ROWS * lifting, int(sent.max()) + 1 - bits)
    kept = ~is_filler & (rows < height)
    matrix = Matrix(rows[kept], columns[kept], (height, bits + height), sent)
    return matrix, _with_core_summed(matrix, lifting)


def _with_core_summed(matrix: Matrix, lifting: int) -> Matrix:
    """Add the core's other rows to its first, which leaves there just one parity bit a check."""
    rows, columns, (_, width), _ = matrix
    added = (lifting <= rows) & (rows < _CORE_ROWS * lifting)
    ones = np.concatenate([rows * width + columns, (rows % lifting * width + columns)[added]])
    places, counts = np.unique(ones, return_counts=True)
    rows, columns = np.divmod(places[counts % 2 == 1], width)
    return matrix._replace(rows=rows, columns=columns)
