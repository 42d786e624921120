"""A second try at frames whose channel moves too much for the preamble's taps."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdfe.build.links import build_frame
from torchdfe.build.receivers import build_receivers
from torchdfe.modem.burst import packets
from torchdfe.modem.burst.burst import Burst
from torchdfe.receiver.early_stopping import CONVERGED_LLR
from torchdfe.settings.recording import DecodeSettings


class SecondTry(nn.Module):
    """The same receiver with the channel tracker, which costs many times as much."""

    def __init__(self, burst: Burst, settings: DecodeSettings) -> None:
        super().__init__()
        known = pad(burst.preamble(), (0, burst.guard))
        frame = build_frame(settings, pilots=known, pilot_positions=range(len(known)))
        (self.receiver,) = build_receivers([settings.receiver], frame, settings, True).values()
        self.raw = settings.raw

    def forward(self, samples: Tensor, llr: Tensor, symbols: Tensor | None) -> None:
        """Replace the LLRs and symbols of the frames that failed, where tracking saves them."""
        failed = (~self._are_sound(llr)).nonzero()[:, 0]
        if not len(failed):
            return
        rows = samples.to(llr.device)[failed]
        received = self.receiver((rows / rows.abs().amax(1, keepdim=True)).to(torch.complex64))
        is_saved = self._are_sound(received.llr[:, -1])
        llr[failed[is_saved]] = received.llr[is_saved, -1]
        if symbols is not None and received.detection.symbols is not None:
            symbols[failed[is_saved]] = received.detection.symbols[is_saved]

    def _are_sound(self, llr: Tensor) -> Tensor:
        if self.raw:
            return llr.abs().amin(1) > CONVERGED_LLR
        frames = (llr < 0).to("cpu", torch.uint8).numpy()
        return torch.tensor([packets.unpack(bits).intact for bits in frames], device=llr.device)
