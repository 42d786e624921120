"""What an equalizer can carry, and the bounds that no equalizer passes."""

import math
from typing import NamedTuple

import torch
from torch import nn

from torchdfe.analysis.exit_chart import exit_curve, without_code
from torchdfe.arithmetic import squared
from torchdfe.checks import check_module
from torchdfe.equalizers.blocks import MIN_RELATIVE_NOISE, as_blocks
from torchdfe.equalizers.map_equalizer import MAPEqualizer
from torchdfe.errors import InputError, check_count
from torchdfe.link.link import Link
from torchdfe.link.matched import without_interference
from torchdfe.link.response import ChannelResponse, convolve
from torchdfe.ops.definitions.channel_trellis import branch_metrics
from torchdfe.receiver.turbo_receiver import TurboReceiver

_BRANCHES_AT_ONCE = 1 << 18


class Rates(NamedTuple):
    """Bits a symbol."""

    turbo: float  #: by the area theorem: with a matched code and unlimited iterations
    without_iterations: float


def achievable_rates(
    equalizer: nn.Module,
    link: Link,
    esn0_db: float,
    *,
    blocks: int = 256,
    points: int = 11,
    generator: torch.Generator | None = None,
) -> Rates:
    """Read both rates off the EXIT curve. APP feedback is not extrinsic, so it overstates them."""
    curve = exit_curve(equalizer, link, esn0_db, blocks=blocks, points=points, generator=generator)
    bits = link.frame.constellation.bits_per_symbol
    return Rates(bits * curve.area, bits * curve.extrinsic[0])


@torch.no_grad()
def information_rate(
    link: Link, esn0_db: float, *, blocks: int = 32, generator: torch.Generator | None = None
) -> float:
    """Estimate the symmetric information rate: I(x; y)/K for equally likely symbols.

    ln p(y) comes from a forward pass over the channel's trellis, so the limits of
    `MAPEqualizer` apply.
    """
    check_module("link", link, Link)
    if link.impairments:
        raise InputError("a trellis describes only a linear link; drop the amplifier and converter")
    constellation, size = link.frame.constellation, link.frame.block_size
    states = MAPEqualizer(constellation).states(link.channel.length, 1)
    uncoded, points = without_code(link), constellation.points
    count, step = len(points), max(_BRANCHES_AT_ONCE // (states * len(points)), 1)
    nats = 0.0
    for first in range(0, check_count("blocks", blocks, 1), step):
        sent = uncoded(min(step, blocks - first), esn0_db, generator)
        samples, taps = as_blocks(*sent[2:]).one_branch()
        noise_var = sent.noise_var.clamp(min=MIN_RELATIVE_NOISE)
        clean = convolve(sent.symbols, ChannelResponse(taps[:, None]))[:, 0]
        # Both likelihoods leave out the same normalisation.
        nats -= float((squared(samples - clean).sum(1) / noise_var).sum())
        alpha = noise_var.new_full((len(samples), states), -math.log(states))
        for k in range(samples.shape[1]):
            paths = branch_metrics(samples, taps, noise_var, points, k).view(-1, count, states)
            alpha = (paths + alpha[:, None]).view(-1, states, count).logsumexp(2)
            total = alpha.logsumexp(1, keepdim=True)
            nats -= float((total - math.log(count)).sum())
            alpha = alpha - total
    return nats / (blocks * size * math.log(2))


@torch.no_grad()
def matched_filter_bound(
    link: Link,
    esn0_db: float,
    *,
    blocks: int = 4096,
    iterations: int = 4,
    generator: torch.Generator | None = None,
) -> float:
    """Measure the BER with no interference or distortion: what turbo equalization can approach."""
    check_module("link", link, Link)
    matched, frame, errors = without_interference(link), link.frame, 0
    receiver = TurboReceiver(frame, MAPEqualizer(frame.constellation), iterations=iterations)
    receiver.to(frame.block_index.device)
    step = max(2**18 // frame.size, 1)
    for first in range(0, check_count("blocks", blocks, 1), step):
        sent = matched(min(step, blocks - first), esn0_db, generator)
        errors += int((receiver(sent.samples, sent.taps, sent.noise_var).bits != sent.bits).sum())
    return errors / (blocks * frame.info_bits)
