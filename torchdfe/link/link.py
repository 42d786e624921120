"""The link simulator."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.checks import as_generator, as_real, broadcast, check_module, readable, value_checks
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_SNR_DB
from torchdfe.link.channel import Channel, convolve
from torchdfe.link.frame import Frame


class Transmission(NamedTuple):
    """A batch of blocks as sent and as received."""

    bits: Tensor  #: information bits, uint8 [B, info_bits]
    symbols: Tensor  #: [B, K]
    samples: Tensor  #: [B, K+L-1]
    taps: Tensor  #: [L] or [B, L]
    noise_var: Tensor  #: σ², [B]


class Link(nn.Module):
    """Draws bits, taps and noise: y[k] = Σ_l h[l]·x[k-l] + w[k], with w ~ CN(0, σ²).

    The batch has the module's precision and device.
    """

    def __init__(self, frame: Frame, channel: Channel | str) -> None:
        super().__init__()
        check_module("frame", frame, Frame)
        self.frame, self.channel = frame, Channel(channel) if isinstance(channel, str) else channel
        if not callable(self.channel):
            raise wrong_type("channel", "a Channel or its name, as in Channel([1, 0.5j])", channel)

    def forward(
        self,
        blocks: int,
        esn0_db: float | Tensor,
        generator: torch.Generator | None = None,
    ) -> Transmission:
        """Send `blocks` blocks at Es/N0 = 1/σ², given for the batch or for each block."""
        generator = as_generator(generator, self.frame.interleaver.device)
        taps = self.channel(check_count("blocks", blocks, 1), generator)
        return send(self.frame, taps, blocks, esn0_db, generator)


def send(
    frame: Frame,
    taps: Tensor,
    blocks: int,
    esn0_db: float | Tensor,
    generator: torch.Generator | None,
) -> Transmission:
    """Send random bits through given taps, [L] or [blocks, L]."""
    esn0 = broadcast("esn0_db", as_real("esn0_db", esn0_db, taps), (blocks,))
    if readable(esn0) and not (esn0 >= -MAX_SNR_DB).all():
        raise InputError(f"esn0_db must be at least -{MAX_SNR_DB} and not NaN")
    bits = random_bits(blocks, frame.info_bits, generator, taps.device)
    with value_checks(False):
        symbols = frame(bits).to(taps.dtype)
    clean = convolve(symbols, taps)
    deviation = 10 ** (-esn0 / 20)
    noise = torch.randn(*clean.shape, 2, generator=generator, dtype=esn0.dtype, device=clean.device)
    samples = torch.view_as_real(clean).addcmul(noise, deviation[:, None, None], value=0.5**0.5)
    return Transmission(bits, symbols, torch.view_as_complex(samples), taps, deviation.square())


def random_bits(
    blocks: int, count: int, generator: torch.Generator | None, device: torch.device
) -> Tensor:
    """Return fair bits, uint8 [blocks, count]."""
    # A draw costs the same whatever its width, so each gives eight bits: one from every byte.
    words = torch.empty(blocks, -(-count // 8), dtype=torch.int64, device=device)
    words.random_(generator=as_generator(generator, device))
    return words.view(torch.uint8)[:, :count] & 1


def random_stream(device: torch.device, *keys: int) -> torch.Generator:
    """Return the generator that belongs to `keys`: a seed, a purpose, a batch's index."""
    seed = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
