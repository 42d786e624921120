"""The forward kernel for `definitions.departures`. A tile is [ROWS, hidden units]."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdfe.ops.cuda.launch import launch, tiling
from torchdfe.ops.cuda.metrics import own_rows
from torchdfe.ops.cuda.numbers import sigmoid, tanh
from torchdfe.ops.cuda.perceptron import by_unit, excitation, output
from torchdfe.ops.definitions import squash
from torchdfe.ops.definitions.departures import outputs

_SHARE, _ECHO = tl.constexpr(squash.SHARE), tl.constexpr(squash.ECHO)
_BOUND, _ECHO_WIDTH = tl.constexpr(squash.MAX_LOG_FACTOR), tl.constexpr(squash.ECHO_WIDTH)
_PER_THREAD = 4


@triton.jit(do_not_specialize=["case"])
def _forward(
    count, out, statistics, hidden_weight, hidden_bias, output_weight, output_bias, case,
    ROWS: tl.constexpr, UNITS: tl.constexpr, KINDS: tl.constexpr, VALUES: tl.constexpr,
):  # fmt: skip
    """A share's value is the logit of its start."""
    rows, live = own_rows(count, ROWS)
    total = by_unit(hidden_bias + case * UNITS, 1, UNITS)
    for i in tl.static_range(len(statistics)):
        statistic = tl.load(statistics[i] + rows)
        total = total + excitation(statistic, hidden_weight, i, len(statistics), UNITS)
    hidden = tanh(total)
    for o in tl.static_range(len(KINDS)):
        found = output(hidden, output_weight, output_bias + case * len(KINDS), o, UNITS)
        if KINDS[o] == _SHARE:
            found = sigmoid(found + VALUES[o])
        elif KINDS[o] == _ECHO:
            found = tanh(found / _ECHO_WIDTH) * VALUES[o]
        else:
            found = tl.exp(tanh(found / _BOUND) * _BOUND) * VALUES[o]
        tl.store(out + o * count + rows, found, live)


def forward(statistics: list[Tensor], *arguments: Any) -> Tensor:
    out, units, (kinds, values) = outputs(statistics, *arguments), len(arguments[0]), arguments[5:]
    pairs = zip(kinds, values, strict=True)
    values = tuple(squash.logit(x) if kind == squash.SHARE else x for kind, x in pairs)
    launch(
        _forward, out.shape[1], tiling(triton.next_power_of_2(units), out.dtype, _PER_THREAD),
        out, tuple(statistics), *arguments[:5], UNITS=units, KINDS=tuple(kinds), VALUES=values,
    )  # fmt: skip
    return out
