"""Known symbols, and where they stand among the data."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchdfe.checks import as_complex, as_indices, shape
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_FRAME_SIZE
from torchdfe.link.constellation import Constellation
from torchdfe.link.interleaver import random_bits_of

_SEED = 110


class Pilots(nn.Module):
    """The layout of a frame of `size` symbols. See `Frame` for the arguments."""

    def __init__(self, pilots: Any, positions: Any, block_size: int, blocks: int) -> None:
        super().__init__()
        is_count = pilots is None or isinstance(pilots, Integral)
        values = None if is_count else as_complex("pilots", pilots).detach().cpu()
        if values is not None and values.dim() > 2:
            raise InputError(
                f"pilots must be a count, a vector or a row for each probe, got {shape(values)}"
            )
        if positions is None:
            probe = check_count("pilots", pilots if values is None else values.shape[-1], 1)
            count = probe * (blocks + 1)
        else:
            positions = as_indices("pilot_positions", positions)
            count = len(positions)
        self.size = check_count(
            "the symbols in a frame", count + block_size * blocks, 1, MAX_FRAME_SIZE
        )
        if positions is None:
            starts = torch.arange(blocks + 1)[:, None] * (probe + block_size)
            positions = (starts + torch.arange(probe)).flatten()
            values = (
                values.repeat(blocks + 1) if values is not None and values.dim() == 1 else values
            )
        elif is_count and pilots not in (None, count):
            raise InputError(f"pilots is {pilots}, but pilot_positions has {count} places")
        if values is None:
            values = Constellation("qpsk").double()(random_bits_of(2 * count, _SEED))
        if values.numel() != count:
            raise InputError(
                f"the frame has {count} places for pilots, but {values.numel()} were given"
            )
        if positions.min() < 0 or positions.max() >= self.size or len(positions.unique()) < count:
            raise InputError(f"pilot_positions must all differ, and lie from 0 to {self.size - 1}")

        known = torch.zeros(self.size, dtype=torch.complex128)
        known[positions] = values.flatten().to(known.dtype)
        is_data = torch.ones(self.size, dtype=torch.bool).index_fill(0, positions, False)
        self.known = Constant(known)  #: [size], with 0 in the places of the data
        self.data_positions = Constant(is_data.nonzero()[:, 0])

    def insert(self, data: Tensor) -> Tensor:
        """Return the frames [..., size] that carry the symbols `data`."""
        known = self.known.value(data.dtype).expand(*data.shape[:-1], -1)
        return known.index_copy(-1, self.data_positions.value(), data)

    def spread(self, variances: Tensor) -> Tensor:
        """Return the data's variances in their places, with 0 for the pilots."""
        zeros = variances.new_zeros(*variances.shape[:-1], self.size)
        return zeros.index_copy(-1, self.data_positions.value(), variances)
