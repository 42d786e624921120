"""How far decisions, sent again, lie from the samples."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.arithmetic import squared
from torchdfe.ops.definitions.convolve import convolve


def distance(
    llr: Tensor,
    generators: list[int],
    index: Tensor,
    signs: Tensor | None,
    points: Tensor,
    taps: Tensor,
    samples: Tensor,
) -> Tensor:
    """Return Σ_n |samples[n] - Σ_l taps[l]·x[n-l]|² [B], for the symbols x that `llr` decides on.

    The bits are `llr` [B, I] < 0, with zeros on both sides. Bit t·n + j of their codeword is the
    output of generator j at step t; the longest one's highest bit takes the current input. So
    the generators [1] leave the bits as they are. Sent bit i is bit `index[i]` of that, inverted
    where `signs` is negative; both are [K·Q], and `index` reaches at most one past the tail.
    `taps` are [B, L], and `samples` [B, K+L-1].
    """
    memory, width = max(generators).bit_length() - 1, len(points).bit_length() - 1
    bits, steps = pad((llr < 0).long(), (memory, memory + 1)), llr.shape[1] + memory + 1
    outputs = [
        sum(bits[:, tap : tap + steps] for tap in range(memory + 1) if generator >> tap & 1)
        for generator in generators
    ]
    sent = torch.stack(outputs, dim=2).flatten(1).index_select(1, index)  # type: ignore[arg-type]
    sent = (sent if signs is None else sent + (signs < 0)) & 1
    places = torch.arange(width - 1, -1, -1, device=llr.device)
    symbols = points[(sent.unflatten(1, (-1, width)) << places).sum(2)]
    return squared(samples - convolve(symbols, taps[:, None, None])[:, 0]).sum(1)


def outputs(llr: Tensor, *_: object) -> Tensor:
    return llr.new_empty(llr.shape[0])
