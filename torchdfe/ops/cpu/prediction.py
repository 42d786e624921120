"""The kernel for `definitions.prediction`: all the fixed-point steps of a block in one go."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel, subroutine
from torchdfe.ops.cpu.filters import solve_column
from torchdfe.ops.cpu.lanes import WIDTH, maximum, minimum, where
from torchdfe.ops.cpu.perceptron import as_input, network, sigmoid
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, scalars, store, tile
from torchdfe.ops.definitions.prediction import LOG_HIGH, LOG_LOW, MARGIN, MAX_SHARE, outputs


@subroutine
def _look_up(shares: Any, equalized_var: Any, prior_var: Any, table: Any) -> None:
    """Read the table one lane at a time: each lane wants another place in it."""
    rows, columns = table.shape
    for lane in range(WIDTH):
        row = (math.log(equalized_var[lane]) - LOG_LOW) / (LOG_HIGH - LOG_LOW)
        column = math.sqrt(prior_var[lane])
        # Written so that a NaN, which only unchecked input can bring, stays inside the table.
        row = (min(row, 1.0) if row > 0 else 0.0) * (rows - 1)
        column = (min(column, 1.0) if column > 0 else 0.0) * (columns - 1)
        i, j = min(int(row), rows - 2), min(int(column), columns - 2)
        upper = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
        lower = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
        shares[lane] = upper + (row - i) * (lower - upper)


@kernel
def _forward(queue: Any, inputs: Any, table: Any, layers: Any, settings: Any, out: Any) -> None:
    (taps, noise_var, known), (before, after, steps, ep) = inputs, settings
    length, size = taps.shape[1], before + 1 + after
    h, u, v = tile(np.complex128, length), tile(np.complex128, size), tile(np.float64, 3)
    work = tile(np.complex128, size * length), tile(np.float64, size), tile(np.complex128, length)
    narrow, features = tile(taps, length), tile(out, 1 + len(known))
    one, va, ve, share = tile(out, 1), tile(out, 1), tile(out, 1), tile(out, 1)
    for first in claims(queue):
        load(narrow, taps, first, length)
        for tap in range(length):
            h[tap] = narrow[tap]
        load(one, noise_var, first, 1)
        v[0] = one[0]
        load(va, known[0], first, 1)
        load(one, known[-2], first, 1)
        for lane in range(WIDTH):
            scalars(one)[lane] = math.sqrt(scalars(one)[lane])
        vc = where(va[0] > 0.5, minimum(one[0], 1.0), 0.0)
        for i in range(len(known)):
            load(one, known[i], first, 1)
            features[1 + i] = as_input(one[0])
        v[2] = one[0]

        for _ in range(steps):
            v[1] = vc
            ve[0] = 1.0 / solve_column(u, work, h, v, length, before, size)
            if layers is None:
                _look_up(scalars(share), scalars(ve), scalars(va), table)
            else:
                features[0] = as_input(ve[0])
                network(share, features, layers)
                share[0] = MAX_SHARE * sigmoid(share[0])
            extrinsic = share[0] * va[0]
            ratio = minimum(extrinsic / (extrinsic + ve[0]), 1 - MARGIN)
            vc = ve[0] * (ratio / maximum(1.0 - ratio, MARGIN) if ep else ratio)
        one[0] = vc
        store(one, out, first, 1)


def forward(*arguments: Any) -> Tensor:
    out, layers = outputs(*arguments), None if arguments[4] is None else arguments[3:7]
    launch(_forward, len(out), arguments[:3], arguments[3], layers, arguments[7:], out)
    return out
