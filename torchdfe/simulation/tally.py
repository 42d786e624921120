"""Error counts of one receiver at one SNR, and their confidence intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_TAIL = 0.025


class Errors(NamedTuple):
    """The counts of one turbo iteration."""

    bits: int
    blocks: int
    squares: int  #: the sum over blocks of the squared number of bit errors


class Tally(NamedTuple):
    batches: int = 0
    blocks: int = 0
    seconds: float = 0.0
    errors: tuple[Errors, ...] = ()

    def plus(self, blocks: int, seconds: float, errors: Sequence[Sequence[int]]) -> "Tally":
        """Return the tally with one more batch."""
        before = self.errors or [Errors(0, 0, 0)] * len(errors)
        pairs = zip(before, errors, strict=True)
        after = tuple(Errors(*map(sum, zip(*pair, strict=True))) for pair in pairs)
        return Tally(self.batches + 1, self.blocks + blocks, self.seconds + seconds, after)


def block_errors(llr: Tensor, bits: Tensor) -> Tensor:
    """Count the wrong decisions of LLRs [B, n] in each block: int64 [B]."""
    wrong = (llr < 0).view(torch.uint8).bitwise_xor_(bits)
    return wrong.sum(1, dtype=torch.int32).long()


def summarize(errors: Tensor) -> Tensor:
    """Turn the bit errors of each pass and block [I, B] into the fields of `Errors`, [I, 3]."""
    return torch.stack([errors.sum(1), (errors > 0).sum(1), errors.square().sum(1)], dim=1)


def ber_interval(errors: Errors, blocks: int, block_bits: int) -> tuple[float, float]:
    """Return a 95 % interval of the BER, with blocks as the independent draws.

    The total of the errors is taken as a gamma variable with the measured mean and variance
    (Fay and Feuer's interval for weighted counts). The upper end allows for one more bad block
    of the usual size; with no errors seen, for one in which half the bits are wrong.
    """
    from scipy.special import gammaincinv

    def quantile(mean: float, variance: float, level: float) -> float:
        if not variance:
            return mean
        return float(gammaincinv(mean**2 / variance, level)) * variance / mean

    total = errors.bits
    variance = (blocks * errors.squares - total**2) / (blocks - 1) if blocks > 1 else total**2
    burst = errors.squares / total if total else max(block_bits / 2, 1)
    low = quantile(total, variance, _TAIL)
    high = quantile(total + burst, variance + burst**2, 1 - _TAIL)
    return low / (blocks * block_bits), min(high / (blocks * block_bits), 1.0)
