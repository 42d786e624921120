"""What the equalizers with MMSE filters share."""

from torch import nn

from torchdfe.equalizers.blocks import Blocks
from torchdfe.equalizers.equalizer import Equalizer
from torchdfe.equalizers.static_filters import Model, Window
from torchdfe.link.constellation import Constellation


class MMSEEqualizer(Equalizer):
    """Filters the samples into symbols in Gaussian noise, which its demapper turns into LLRs."""

    def __init__(
        self,
        constellation: Constellation | str,
        demapper: nn.Module | None,
        widely_linear: bool,
        window: Window,
    ) -> None:
        super().__init__(constellation, demapper)
        self.widely_linear, self.window = widely_linear, window

    def model(self, blocks: Blocks) -> Model:
        """Return the channel as the filters see it."""
        axis = self.constellation._axis if self.widely_linear else None
        return Model.of(blocks, self.window, axis)
