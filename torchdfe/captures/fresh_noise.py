"""Makes a training part go further, by exchanging some of its noise for that of other places.

A receiver learns only from the few symbols that are in doubt, and soon knows them by heart. What
the link does without noise can be learned from all symbols, and what that leaves is the noise.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdfe.cancellers.network import Network
from torchdfe.captures.alignment import CONTEXT
from torchdfe.captures.capture import Capture
from torchdfe.captures.least_squares import expected_samples
from torchdfe.captures.sent_symbols import points_of

# Most of a sample's own noise stays, and with it most of what the model below gets wrong.
_KEPT, _FRESH = 0.7, 0.78
_KERNELS, _WIDTH, _REACH = (13, 3, 3, 9), 32, 12
_BLOCKS, _SIZE, _RATE = 16, 256, 0.01
_CHUNK = 1 << 16


class Renoised(Capture):
    """A part whose `windows` have other noise each time. Its model trains for `steps`."""

    def __init__(self, part: Capture, steps: int, generator: torch.Generator) -> None:
        vars(self).update(vars(part))
        self.generator, self.noise = generator, part.alone()
        noise = self.noise.stream
        noise[:CONTEXT] = noise[-CONTEXT:] = 0
        (taps, offset, _), symbols = part.response(), points_of(part.constellation)[part.labels]
        noise[CONTEXT:-CONTEXT] -= expected_samples(symbols, taps) + offset
        noise[CONTEXT:-CONTEXT][~part.intact] = 0
        _remove_distortion(noise[CONTEXT:-CONTEXT], part, steps, generator)

    def windows(self, starts: Tensor, size: int) -> Tensor:
        others = torch.randint(max(len(self) - size, 1), starts.shape, generator=self.generator)
        own, fresh = (self.noise.windows(x, size) for x in (starts, others))
        return super().windows(starts, size) + (_KEPT - 1) * own + _FRESH * fresh


@torch.enable_grad()
def _remove_distortion(
    samples: np.ndarray, part: Capture, steps: int, generator: torch.Generator
) -> None:
    """Regress what is left on the symbols, with a network."""
    left, symbols = torch.from_numpy(samples.view(np.float32)), part.symbols.to(torch.complex64)
    inputs = torch.view_as_real(symbols)[:, : 1 + bool(symbols.imag.any())]
    network, scale = Network(inputs.shape[1], left.shape[1], _WIDTH, _KERNELS), left.std()
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    for step in range(steps):
        starts = torch.randint(len(left) - _SIZE, (_BLOCKS, 1), generator=generator)
        places = starts + torch.arange(_SIZE)
        errors = network(inputs[places]) - left[places] / scale
        optimizer.zero_grad()
        errors[:, _REACH:-_REACH].square().mean().backward()
        optimizer.param_groups[0]["lr"] = _RATE * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.step()
    with torch.no_grad():
        for start in range(0, len(left), _CHUNK):
            first = max(start - _REACH, 0)
            found = network(inputs[None, first : start + _CHUNK + _REACH])[0]
            left[start : start + _CHUNK] -= scale * found[start - first :][:_CHUNK]
