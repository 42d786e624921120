"""Kernels for `definitions.list_search`. They keep a few numbers for each survivor and step."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdfe.ops.cpu.arguments import as_complex, as_rows, real_like
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.indexed import FEW
from torchdfe.ops.cpu.list_adjoints import Bars, backward_pass_adjoint, forward_pass_adjoint
from torchdfe.ops.cpu.list_passes import Given, Lists, Sizes, Work, backward_pass, forward_pass
from torchdfe.ops.cpu.list_probabilities import quickly
from torchdfe.ops.cpu.metrics import split_members
from torchdfe.ops.cpu.selection import RUN, network
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import clear, load, store, tile
from torchdfe.ops.definitions.list_search import outputs
from torchdfe.ops.definitions.metrics import label_bits

# Weights for 64 MB of scratch on each thread.
_MOST_WEIGHTS = 1 << 20
# The arguments that are real or complex with the points.
_SYMBOLIC = 0, 1, 3, 7


@kernel
def _run(queue: Any, inputs: Any, constants: Any, room: Any, results: Any, gradients: Any) -> None:
    """Fill `results`; or, given `gradients` to fill, read the results' gradients from there.

    Given `room` for the weights of all branches, it tries probabilities first.
    """
    points, count, limit, pairs, members = constants
    filtered, causal, like, means, variances, prior_llr, pruned = inputs
    size, choices = filtered.shape[1], len(points)
    band, bits, spreads = causal.shape[1], prior_llr.shape[1], variances.shape[1]
    betas, steps = 0 if gradients is None else count, size * count
    sizes = Sizes(size, band // size, bits // size, count, spreads, betas)
    given = Given(
        tile(points, size),
        tile(points, band),
        tile(like, size),
        tile(points, size),
        tile(like, spreads),
        tile(like, bits),
        tile(like, 1),
    )
    lists = Lists(
        tile(like, steps + count),
        tile(like, size * betas + count),
        tile(points, steps),
        tile(like, steps),
        tile(like, steps),
    )
    work = Work(
        tile(points, max(choices, FEW)),
        tile(like, choices),
        tile(like, choices),
        tile(like, choices),
        tile(like, max(choices, count)),
        tile(like, max(choices, count)),
        tile(like, choices * count),
        tile(like, 2 * (count + RUN)),
        tile(points, 2 * max(count, FEW) * sizes.reach),
    )
    llr, estimates, pruning_loss = tile(like, bits), tile(points, size), tile(like, size)
    outs = llr, estimates, pruning_loss
    if room is not None:
        weights = tile(like, room)
    for m in range(choices):
        work.points[m] = points[m]
    if gradients is not None:
        llr_bar = tile(like, bits)
        bars = Bars(
            tile(like, steps + count),
            tile(points, steps),
            tile(like, count),
            tile(like, choices * count),
            tile(like, choices),
            tile(like, choices),
        )
        out = Given(
            tile(points, size),
            tile(points, band),
            tile(like, size),
            tile(points, size),
            tile(like, spreads),
            tile(like, bits),
            tile(like, 1),
        )
    for first in claims(queue):
        load(given.filtered, filtered, first, size)
        load(given.causal, causal, first, band)
        load(given.precision, like, first, size)
        load(given.means, means, first, size)
        load(given.variances, variances, first, spreads)
        load(given.llr, prior_llr, first, bits)
        load(given.pruned, pruned, first, 1)
        done = False
        if room is not None:
            done = room > 0 and quickly(sizes, given, lists, work, pairs, weights, limit, outs)
        if not done:
            forward_pass(sizes, given, lists, work, pairs, pruning_loss)
            backward_pass(sizes, given, lists, work, members, limit, outs)
        if gradients is None:
            store(llr, results[0], first, bits)
            store(estimates, results[1], first, size)
            store(pruning_loss, results[2], first, size)
        else:
            load(llr_bar, results[0], first, bits)
            load(estimates, results[1], first, size)
            load(pruning_loss, results[2], first, size)
            clear(out.filtered, size)
            clear(out.causal, band)
            clear(out.precision, size)
            clear(out.means, size)
            clear(out.variances, spreads)
            clear(out.llr, bits)
            clear(out.pruned, 1)
            ends = llr, limit, llr_bar, estimates, pruning_loss
            backward_pass_adjoint(sizes, given, lists, work, members, ends, bars, out)
            forward_pass_adjoint(sizes, given, lists, work, pruning_loss, bars, out)
            store(out.filtered, gradients[0], first, size)
            store(out.causal, gradients[1], first, band)
            store(out.precision, gradients[2], first, size)
            store(out.means, gradients[3], first, size)
            store(out.variances, gradients[4], first, spreads)
            store(out.llr, gradients[5], first, bits)
            store(out.pruned, gradients[6], first, 1)


def _launch(arguments: Any, room: int | None, results: Any, gradients: Any) -> None:
    *inputs, points, survivors, limit = arguments
    members = split_members(label_bits(points).numpy(), np.arange(len(points)))
    constants = points, survivors, float(limit), network(-(-survivors // RUN)), members
    launch(
        _run, len(inputs[0]), as_rows(inputs), constants, room, as_rows(results), as_rows(gradients)
    )


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    filtered, (points, survivors, _) = arguments[0], arguments[-3:]
    if filtered.dtype == torch.float64:
        return real_like(forward(*as_complex(arguments, _SYMBOLIC)), outputs(*arguments))
    results, room = outputs(*arguments), filtered.shape[1] * len(points) * survivors
    is_single = results[0].dtype == torch.float32
    _launch(arguments, room * (room <= _MOST_WEIGHTS) if is_single else None, results, None)
    return results


def backward(gradients: list[Tensor], _: list[Tensor], *arguments: Any) -> tuple[Tensor, ...]:
    widened = as_complex(arguments, _SYMBOLIC)
    outs = tuple(torch.empty_like(tensor) for tensor in widened[:-3])
    _launch(widened, None, as_complex(gradients, [1]), outs)
    return real_like(outs, arguments)
