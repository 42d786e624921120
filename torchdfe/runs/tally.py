"""Error counts of one receiver at one SNR."""

from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from torchdfe.errors import InputError
from torchdfe.report.result import Errors
from torchdfe.runs.failures import Failed

_RUN = 128


class Tally(NamedTuple):
    blocks: int = 0
    drawn: int = 0  #: the blocks up to the end of the last batch that was begun
    seconds: float = 0.0
    errors: tuple[Errors, ...] = ()
    complete: bool = False  #: whether a stop rule has ended the point
    misfits: tuple[float, ...] = ()  #: for each pass, the sum of the estimated taps' squared errors
    #: Frames whose last decision lies nearer to the samples than what was sent; None if uncounted.
    ml_errors: int | None = None
    kept: Failed | None = None  #: of one piece: the failed frames that were asked for

    @property
    def failed(self) -> int:
        """The block errors of the last iteration."""
        return self.errors[-1].blocks if self.errors else 0

    def plus(self, more: "Tally") -> "Tally":
        """Return the tally with the blocks that follow it."""
        if not self.errors:
            return more._replace(kept=None)
        errors, nearer = self._combined(more, 1), self._ml_errors(more, 1)
        misfits = tuple(map(sum, zip_longest(self.misfits, more.misfits, fillvalue=0.0)))
        seconds = self.seconds + more.seconds
        return Tally(self.blocks + more.blocks, more.drawn, seconds, errors, False, misfits, nearer)

    def without(self, last: "Tally") -> "Tally":
        """Return the tally before its last batch; an empty one, if that cannot be part of it."""
        errors = self._combined(last, -1) if last.errors else ()
        blocks = self.blocks - last.blocks
        # Another processor may round its way to a few other errors.
        if not errors or not all(_is_possible(one, blocks) for one in errors):
            return Tally()
        misfits = tuple(max(a - b, 0.0) for a, b in zip(self.misfits, last.misfits, strict=True))
        seconds = self.seconds * blocks / self.blocks
        return Tally(blocks, blocks, seconds, errors, False, misfits, self._ml_errors(last, -1))

    def _ml_errors(self, other: "Tally", sign: int) -> int | None:
        if self.ml_errors is None or other.ml_errors is None:
            return None
        return max(self.ml_errors + sign * other.ml_errors, 0)

    def _combined(self, other: "Tally", sign: int) -> tuple[Errors, ...]:
        if len(self.errors) != len(other.errors):
            raise InputError(
                f"a receiver returned {len(self.errors)} passes for one batch and "
                f"{len(other.errors)} for another; it must always return the same number"
            )
        return tuple(
            Errors(*(a + sign * b for a, b in zip(mine, theirs, strict=True)))
            for mine, theirs in zip(self.errors, other.errors, strict=True)
        )


def _is_possible(errors: Errors, blocks: int) -> bool:
    counts_fit = 0 <= errors.blocks <= min(blocks, errors.bits)
    return counts_fit and errors.squares <= errors.bits**2 <= errors.blocks * errors.squares


def block_errors(llr: Tensor, bits: Tensor) -> Tensor:
    """Count the wrong decisions of LLRs [..., n] in each block: int64 [...]."""
    wrong = (llr < 0).view(torch.uint8).bitwise_xor_(bits)
    # A sum into a wider type would first copy all into it, so bytes are added while they fit one.
    whole = wrong.shape[-1] // _RUN * _RUN
    runs = wrong[..., :whole].unflatten(-1, (whole // _RUN, _RUN)).sum(-1, dtype=torch.uint8)
    return runs.sum(-1) + wrong[..., whole:].sum(-1, dtype=torch.uint8)


def summarize(errors: Tensor) -> Tensor:
    """Turn the bit errors of each pass and block [I, B] into the fields of `Errors`, [I, 3]."""
    return torch.stack([errors.sum(1), (errors > 0).sum(1), errors.square().sum(1)], dim=1)
