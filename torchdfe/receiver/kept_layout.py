"""Keeps the layout of a frame's pilots on the GPU from one reception to the next."""

import copy
import operator

import torch
from torch import nn

from torchdfe.link.frame import Frame
from torchdfe.receiver.segments import FrameEqualizer


class KeptLayout:
    """Copying the layout to the device waits for it, and no CUDA graph could hold that."""

    _kept: tuple[tuple[object, ...], tuple[object, ...], FrameEqualizer] | None = None

    def equalizer(self, frame: Frame, equalizer: nn.Module, length: int) -> FrameEqualizer:
        """Return a `FrameEqualizer` for one reception."""
        if not frame.pilots or frame.pilots.known.device.type == "cpu":
            return FrameEqualizer(frame, equalizer, length)
        # Loading a `state_dict` replaces the array of positions.
        parts = frame, equalizer, frame.pilots.data_positions.numpy()
        kept, place = self._kept, (length, frame.pilots.known.device)
        if kept is None or kept[0] != place or not all(map(operator.is_, kept[1], parts)):
            with torch.inference_mode(False):
                self._kept = kept = place, parts, FrameEqualizer(frame, equalizer, length)
        return copy.copy(kept[2])
