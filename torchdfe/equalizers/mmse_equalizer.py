"""What the equalizers with MMSE filters share."""

from typing import Any

from torch import nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import BlockEqualizer
from torchdfe.equalizers.filters.design import FilterDesign
from torchdfe.equalizers.filters.rotated import RotatedDesign
from torchdfe.equalizers.filters.stretched import StretchedDesign
from torchdfe.equalizers.filters.window import Window, window_widening
from torchdfe.errors import check_count
from torchdfe.link.constellation import Constellation

_STRETCH, _DENSE_STRETCH = 32, 8  # dense points notice a smaller mismatch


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
        stretch: int | None = None,
    ) -> None:
        super().__init__(constellation, demapper)
        self.widely_linear, self.window = widely_linear, Window(window_before, window_after)
        if stretch is None:
            is_dense = window_widening(float(self.constellation.spacing())) > 1
            stretch = _DENSE_STRETCH if is_dense else _STRETCH
        self.stretch = check_count("stretch", stretch, 1)

    def view(self) -> tuple[Window, complex | None]:
        """Return the filters' window, and the axis of the points if they count as real."""
        return self.window, self.constellation.axis if self.widely_linear else None

    def prepare(self, blocks: Blocks) -> Any:
        """Return the `FilterDesign` of the blocks."""
        window, axis = self.view()
        if blocks.is_plain:
            return FilterDesign(blocks.samples, blocks.taps, blocks.noise_var, window, axis)
        if blocks.rotation is not None:
            return RotatedDesign(blocks, self.stretch, window)
        return StretchedDesign(blocks, self.stretch, window, axis)
