"""The samples that a filter sees."""

from dataclasses import dataclass

from torchdfe.errors import InputError, check_count
from torchdfe.limits import MAX_WINDOW_SIDE

_MAX_WIDENED = 32


@dataclass(frozen=True)
class Window:
    """How many samples before (N_p) and after (N_d) the symbol a filter sees."""

    before: int | None = None
    after: int | None = None
    widening: int = 1  #: a factor on the sides that are not set

    def __post_init__(self) -> None:
        for name, side in [("window_before", self.before), ("window_after", self.after)]:
            if side is not None:
                check_count(name, side, 0, MAX_WINDOW_SIDE)

    @property
    def as_in_paper(self) -> "Window":
        return self if self.widening == 1 else Window(self.before, self.after)

    def sides(self, length: int) -> tuple[int, int]:
        """Return N_p and N_d for `length` taps: L+1 and 2L, widened, unless they were set."""
        if self.after is not None and self.after < length - 1:
            # With leading zero taps, such a window could miss the symbol altogether.
            raise InputError(
                f"window_after is {self.after}, but a symbol spreads over {length} taps; "
                f"make it at least {length - 1}"
            )
        before, after = (
            min(self.widening * side, side + _MAX_WIDENED) for side in (length + 1, 2 * length)
        )
        return (
            before if self.before is None else self.before,
            after if self.after is None else self.after,
        )


def window_widening(spacing: float) -> int:
    """Return the factor on the paper's window for points whose least squared distance is given.

    A short window leaves interference that sparse points do not notice, and dense ones do.
    """
    return 1 if spacing > 0.3 else 2 if spacing > 0.05 else 3
