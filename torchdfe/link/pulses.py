"""How a path with any delay reaches samples that are taken at whole or half symbols."""

import math

import torch
from torch import Tensor

_SPAN = 4  # symbols on each side of a pulse's peak


def path_responses(delays: Tensor, samples_per_symbol: int, rolloff: float) -> Tensor:
    """Return the real taps [paths, phases, L] of delays in symbols, each path of unit energy.

    At one sample a symbol the pulse is a raised cosine, as behind a matched filter. At two it is
    the root of one, behind a filter so wide that the noise of the two phases stays independent.
    Taps that no path reaches are left off both ends.
    """
    delays = delays.double().cpu() - float(delays.min())
    lags = torch.arange(-_SPAN, math.ceil(delays.max()) + _SPAN, dtype=torch.float64)
    phases = torch.arange(samples_per_symbol)[:, None] / samples_per_symbol
    time = lags + phases - delays[:, None, None]
    pulse = _raised_cosine if samples_per_symbol == 1 else root_raised_cosine
    taps = pulse(time, rolloff) * (time.abs() < _SPAN)
    taps = taps * (taps.abs() > 1e-9)
    reached = taps.flatten(0, 1).any(0).nonzero()[:, 0]
    taps = taps[..., reached[0] : reached[-1] + 1]
    return taps / torch.linalg.vector_norm(taps, dim=(1, 2), keepdim=True)


def _lobes(time: Tensor, rolloff: float, offset: float) -> tuple[Tensor, Tensor]:
    # Written with sinc, the pulses have no point at which they are 0/0.
    return torch.sinc(rolloff * time + offset), torch.sinc(rolloff * time - offset)


def _raised_cosine(time: Tensor, rolloff: float) -> Tensor:
    return math.pi / 4 * torch.sinc(time) * sum(_lobes(time, rolloff, 0.5))


def root_raised_cosine(time: Tensor, rolloff: float) -> Tensor:
    late, early = _lobes(time, rolloff, 0.25)
    edges = late * (math.pi * (time + 0.25)).cos() + early * (math.pi * (time - 0.25)).cos()
    return (1 - rolloff) * torch.sinc((1 - rolloff) * time) + rolloff * edges
