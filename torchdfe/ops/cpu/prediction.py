"""The kernel for `definitions.prediction`: all the fixed-point steps of a block in one go."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel, subroutine
from torchdfe.ops.cpu.filters import layout
from torchdfe.ops.cpu.lanes import WIDTH, maximum, minimum, where
from torchdfe.ops.cpu.perceptron import as_input, network, sigmoid
from torchdfe.ops.cpu.schur import gain_of
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, scalars, store, tile
from torchdfe.ops.definitions.prediction import (
    HEADROOM,
    LEAST_HEADROOM,
    LOG_HIGH,
    LOG_LOW,
    MARGIN,
    MAX_SHARE,
    WEAK_PRIORS,
    outputs,
)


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
    taps, noise_var, prior_var, relative_noise, future_var = inputs
    (wide, shape, sizes), case, steps, ep, real = settings
    length, size, twice = shape[0], shape[2], 2.0 if real else 1.0
    h, u, v = tile(wide, length), tile(wide, size), tile(np.float64, 3)
    state = tile(wide, sizes[0])
    narrow, features = tile(taps, length), tile(out, 5)
    one, va, ve, share = tile(out, 1), tile(out, 1), tile(out, 1), tile(out, 1)
    for first in claims(queue):
        load(narrow, taps, first, length)
        for tap in range(length):
            h[tap] = narrow[tap]
        load(one, noise_var, first, 1)
        v[0] = one[0]
        load(va, prior_var, first, 1)
        load(one, relative_noise, first, 1)
        features[1], features[3] = as_input(va[0]), as_input(one[0])
        features[2] = as_input(maximum(HEADROOM - va[0], LEAST_HEADROOM))
        for lane in range(WIDTH):
            scalars(one)[lane] = math.sqrt(scalars(one)[lane])
        vc = where(va[0] > WEAK_PRIORS, minimum(one[0], 1.0), 0.0)
        load(one, future_var, first, 1)
        features[4] = as_input(one[0])
        v[2] = twice * one[0]

        for _ in range(steps):
            v[1] = twice * vc
            ve[0] = 1.0 / gain_of(u, state, h, v, shape)
            if layers is None:
                _look_up(scalars(share), scalars(ve), scalars(va), table)
            else:
                features[0] = as_input(ve[0])
                network(share, features, layers, case)
                share[0] = MAX_SHARE * sigmoid(share[0])
            extrinsic = share[0] * va[0]
            ratio = minimum(extrinsic / (extrinsic + ve[0]), 1 - MARGIN)
            vc = ve[0] * (ratio / maximum(1.0 - twice * ratio, MARGIN) if ep else ratio)
            if ep and real:
                vc = minimum(vc, MAX_SHARE * va[0])
        one[0] = vc
        store(one, out, first, 1)


def forward(*arguments: Any) -> Tensor:
    out, layers = outputs(*arguments), None if arguments[6] is None else arguments[5:9]
    taps, (steps, ep) = arguments[0], arguments[13:]
    settings = layout(taps, *arguments[10:13]), arguments[9], steps, ep, not taps.is_complex()
    launch(_forward, taps.shape[0], arguments[:5], arguments[5], layers, settings, out)
    return out
