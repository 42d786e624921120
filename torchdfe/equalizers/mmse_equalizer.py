"""What the equalizers with MMSE filters share."""

from torch import Tensor, nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import BlockEqualizer
from torchdfe.equalizers.filters.design import FilterDesign, Window
from torchdfe.equalizers.filters.rotated import RotatedDesign
from torchdfe.equalizers.filters.safeguards import window_widening
from torchdfe.equalizers.filters.stretched import StretchedDesign
from torchdfe.errors import check_count
from torchdfe.link.constellation import Constellation
from torchdfe.ops.eager import once

STRETCH = 32
_DENSE_STRETCH = 8  # dense points notice a smaller mismatch


class MMSEEqualizer(BlockEqualizer):
    """Filters the samples into symbols in Gaussian noise, which its demapper turns into LLRs."""

    def __init__(
        self,
        constellation: Constellation | str,
        *,
        window_before: int | None = None,
        window_after: int | None = None,
        demapper: nn.Module | None = None,
        widely_linear: bool = True,
        stretch: int = STRETCH,
    ) -> None:
        super().__init__(constellation, demapper)
        self.widely_linear, self.window = widely_linear, Window(window_before, window_after)
        self.stretch = check_count("stretch", stretch, 1)
        if window_widening(float(self.constellation.spacing())) > 1:
            self.stretch = min(self.stretch, _DENSE_STRETCH)

    def view(self) -> tuple[Window, complex | None]:
        """Return the filters' window, and the axis of the points if they count as real."""
        return self.window, self.constellation.axis if self.widely_linear else None

    def design(self, blocks: Blocks, unknown_var: Tensor) -> FilterDesign:
        """Return the blocks as static filters see them, for the symbols' variance va [B]."""
        settings = self.stretch, *self.view()
        return once(blocks, settings, lambda: _design(blocks, *settings)).given(unknown_var)


def _design(blocks: Blocks, stretch: int, window: Window, axis: complex | None) -> FilterDesign:
    if blocks.is_plain:
        return FilterDesign(blocks.samples, blocks.taps, blocks.noise_var, window, axis)
    if blocks.rotation is not None:
        return RotatedDesign(blocks, stretch, window)
    return StretchedDesign(blocks, stretch, window, axis)
