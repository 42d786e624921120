"""The forward kernel for `definitions.equalize`. The filtered symbols never leave the cache."""

from typing import Any

import torch
from torch import Tensor

from torchdfe.ops.cpu.axes import split_axes
from torchdfe.ops.cpu.cancel import cancel_into, tile_sizes
from torchdfe.ops.cpu.claims import claims
from torchdfe.ops.cpu.compiler import kernel
from torchdfe.ops.cpu.correlate import TOGETHER
from torchdfe.ops.cpu.feedback import feed_back
from torchdfe.ops.cpu.threads import launch
from torchdfe.ops.cpu.tiles import load, local, store, tile


@kernel
def _forward(queue: Any, bits: Any, inputs: Any, decision: Any, points: Any, outs: Any) -> None:
    (samples, forward, means, taps, _, own), (variance, gain, prior_llr) = inputs, decision[:3]
    totals, metrics = local(means, TOGETHER), local(gain, 1 << len(bits))
    size, count, sizes = means.shape[1], prior_llr.shape[1] * prior_llr.shape[2], tile_sizes(inputs)
    y, xe = tile(samples, sizes[0]), tile(means, sizes[1])
    f, g = tile(forward, forward.shape[1]), tile(taps, taps.shape[1])
    xd, gamma, llr = tile(means, size), tile(gain, size), tile(gain, count)
    ve, ratio = tile(gain, 1), tile(gain, 1)
    for first in claims(queue):
        cancel_into(xe, (y, f, g, totals), inputs, own + 1, first)
        load(ve, variance, first, 1)
        load(ratio, gain, first, 1)
        load(llr, prior_llr, first, count)
        shape = size, len(bits), own, size
        feed_back((xe, xd, gamma), (g, ve, ratio), llr, metrics, points, decision[3], shape)
        store(xe, outs[0], first, size)
        store(xd, outs[1], first, size)
        store(gamma, outs[2], first, size)


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    means, (variance, gain, prior_llr, points, hard) = arguments[2], arguments[6:]
    (bits, axes), (count, size) = split_axes(prior_llr, points), means.shape
    outs = torch.empty_like(means), torch.empty_like(means), gain.new_empty(count, size)
    launch(_forward, count, bits, arguments[:6], (variance, gain, prior_llr, hard), axes, outs)
    return outs
