"""A block as it goes on the air: preamble, guard, symbols, guard."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Burst:
    """Lengths in symbols. The guards are zeros, so that neighbours do not interfere."""

    preamble_size: int
    guard: int
    block_size: int

    @property
    def block_start(self) -> int:
        return self.preamble_size + self.guard if self.preamble_size else 0

    @property
    def size(self) -> int:
        return self.block_start + self.block_size + self.guard

    def preamble(self) -> Tensor:
        """The Zadoff-Chu sequence of root 1. Its spectrum is flat, which suits least squares."""
        n = torch.arange(self.preamble_size, dtype=torch.float64)
        phase = -math.pi * n * (n + self.preamble_size % 2) / max(self.preamble_size, 1)
        return torch.polar(torch.ones_like(n), phase)

    def assemble(self, symbols: Tensor) -> Tensor:
        """Turn blocks [B, K] into one stream of samples."""
        bursts = pad(symbols, (self.block_start, self.guard))
        bursts[:, : self.preamble_size] = self.preamble()
        return bursts.flatten()
