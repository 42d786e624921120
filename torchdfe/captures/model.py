"""Cuts a capture, which has no gaps, into the blocks that an equalizer takes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.cancellers.neural_canceller import NeuralCanceller
from torchdfe.captures.capture import EARLIER, Capture
from torchdfe.captures.front_end import SPECTRUM, FrontEnd, tail_energy
from torchdfe.captures.least_squares import minimum_phase
from torchdfe.link.response import convolve

_LEAST_MARGIN, _LONGEST_MARGIN = 24, 256


class Model(NamedTuple):
    """What stands around the equalizer."""

    front_end: FrontEnd
    baseline: FrontEnd  #: with a target of one tap
    canceller: NeuralCanceller | None = None
    log_ratios: np.ndarray = np.zeros(0)  #: of the prior that stands behind it

    @property
    def length(self) -> int:
        """L."""
        return len(self.front_end.target)

    def margin(self) -> int:
        """Return the symbols at each end of a block that only give the others their neighbours.

        An equalizer looks ahead with the filter H*/G*, where |G|² = |H|² + σ². It must not reach
        what is wrong at a block's end.
        """
        taps = self.front_end.taps.detach().cpu().numpy()
        noise_var = float(self.front_end.noise_var)
        spectrum = np.fft.fft(taps, SPECTRUM)
        power = np.square(np.abs(spectrum))
        left = tail_energy(np.fft.ifft(spectrum / minimum_phase(power + noise_var)))
        reach = int((left[:_LONGEST_MARGIN] * power.mean() > 0.05 * noise_var).sum())
        return max(reach, self.length) + _LEAST_MARGIN

    def blocks(
        self, capture: Capture, starts: Tensor, size: int, decided: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return samples [B, K+L-1], taps and σ² for the K = `size` symbols from each of `starts`.

        An equalizer expects silence around a block, so the echo of the symbols outside is taken
        away. They are the labels `decided` [EARLIER + symbols], where those are not negative, and
        else what the baseline makes of the samples.
        """
        reach = self.length - 1
        samples = self.front_end(capture, starts, size + reach)
        if reach:
            outside = torch.cat([starts - reach, starts + size])
            (tap,), noise_var = self.baseline.taps, self.baseline.noise_var
            noise_var = noise_var * self.baseline.target.shape[1] / 2
            guesses = self.baseline(capture, outside, reach)
            guesses = guesses * tap.conj() / (tap.abs().square() + noise_var)
            if decided is not None:
                places = EARLIER + outside[:, None] + torch.arange(reach)
                inside = places.clamp(0, len(decided) - 1)
                labels = decided[inside].where(inside == places, -1).long().to(guesses.device)
                points = getattr(self.canceller, "points", capture.constellation.points)
                guesses = points.detach().to(guesses)[labels].where(labels >= 0, guesses)
            before, after = guesses.chunk(2)
            samples = samples - echo(before, after, self.front_end.taps, size)
        return samples, self.front_end.taps, self.front_end.noise_var


def echo(before: Tensor, after: Tensor, taps: Tensor, size: int) -> Tensor:
    """Return what the L-1 symbols before and after a block add to its K+L-1 samples."""
    reach = before.shape[1]
    first, last = (convolve(x.to(taps.dtype), taps) for x in (before, after))
    return pad(first[:, reach:], (0, size)) + pad(last[:, :reach], (size, 0))
