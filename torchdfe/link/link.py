"""The link simulator."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.checks import as_generator, as_real, broadcast, check_module, readable, value_checks
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.limits import MAX_LONG_TAPS, MAX_SNR_DB
from torchdfe.link.changing_channel import ChangingChannel
from torchdfe.link.channel import Channel
from torchdfe.link.frame import Frame
from torchdfe.link.impairments import ROLL_OFF, LinearModel, Transmitter, convert
from torchdfe.link.response import ChannelResponse, Taps, convolve, general, padded


class Transmission(NamedTuple):
    """A batch of blocks as sent and as received."""

    bits: Tensor  #: information bits, uint8 [B, info_bits]
    symbols: Tensor  #: [B, K], with any pilots
    samples: Tensor  #: [B, K+L-1]; with a `ChannelResponse`, [B, R, K+L-1]
    taps: Any  #: [L] or [B, L]; or a `ChannelResponse`
    noise_var: Tensor  #: σ², with any distortion, [B]


def select(sent: Transmission, rows: slice | Tensor) -> Transmission:
    """Return some blocks of a batch."""
    bits, symbols, samples, taps, noise_var = sent
    if isinstance(taps, ChannelResponse):
        taps = ChannelResponse(taps.taps[rows])
    elif taps.dim() > 1:
        taps = taps[rows]
    return Transmission(bits[rows], symbols[rows], samples[rows], taps, noise_var[rows])


class Link(nn.Module):
    """Draws bits, taps and noise: y[k] = Σ_l h[l]·x[k-l] + w[k], with w ~ CN(0, σ²).

    The batch has the module's precision and device.

    Args:
        frame: What is sent.
        channel: A `Channel` or its name, a `FadingChannel` or a `MeasuredChannel`.
        length: Listen as if the channel had this many taps, the later ones zero. The number of
            samples then tells a receiver that estimates the channel nothing of its true length.
        amplifier: A `SalehAmplifier`, a `RappAmplifier`, or any module that maps complex waveforms
            [B, n] of unit mean power and four samples a symbol to as many. Its output is scaled to
            unit power and matched-filtered before it meets the channel.
        roll_off: Of the root raised cosine that the amplifier is given.
        converter: A `Converter`, or any module that maps the noisy samples to as many.

    With an amplifier or a converter, a `Transmission` has the taps that fit its samples best, and
    the distortion is added to its noise variance.
    """

    def __init__(
        self,
        frame: Frame,
        channel: Any,
        *,
        length: int | None = None,
        amplifier: nn.Module | None = None,
        roll_off: float = ROLL_OFF,
        converter: nn.Module | None = None,
    ) -> None:
        super().__init__()
        check_module("frame", frame, Frame)
        self.frame, self.channel = frame, Channel(channel) if isinstance(channel, str) else channel
        if not callable(self.channel) or isinstance(channel, type):
            raise wrong_type("channel", "a Channel or its name, as in Channel([1, 0.5j])", channel)
        self._length = None if length is None else check_count("length", length, 1, MAX_LONG_TAPS)
        if length is not None and length < self._own_length():
            raise InputError(
                f"the channel has {self.channel.length} taps, more than the length of {length} "
                "that the receiver listens for"
            )
        self.transmitter = None if amplifier is None else Transmitter(frame, amplifier, roll_off)
        if converter is not None:
            check_module("converter", converter)
        self.converter = converter

    @property
    def impairments(self) -> dict[str, Any]:
        """The arguments that give another link the same ones; none, if this one is linear."""
        found: dict[str, Any] = {} if self.converter is None else {"converter": self.converter}
        if sender := self.transmitter:
            found |= {"amplifier": sender.amplifier, "roll_off": sender.roll_off}
        return found

    @property
    def length(self) -> int:
        """L, as a receiver meets it."""
        return self._length or self._own_length()

    def _own_length(self) -> int:
        if not hasattr(self.channel, "length"):
            raise InputError("give your channel the attribute `length`, its number of taps")
        return self.channel.length

    def forward(
        self,
        blocks: int,
        esn0_db: float | Tensor,
        generator: torch.Generator | None = None,
    ) -> Transmission:
        """Send `blocks` frames at Es/N0 = 1/σ², given for the batch or for each frame."""
        generator = as_generator(generator, self.frame.interleaver.device)
        taps = self.draw_taps(check_count("blocks", blocks, 1), generator)
        return send(self.frame, taps, blocks, esn0_db, generator, self.transmitter, self.converter)

    def draw_taps(self, blocks: int, generator: torch.Generator | None) -> Taps:
        later = self._length - self.channel.length if self._length else 0
        if isinstance(self.channel, ChangingChannel):
            return padded(self.channel(blocks, generator, symbols=self.frame.size + later), later)
        return padded(self.channel(blocks, generator), later)


def send(
    frame: Frame,
    taps: Taps,
    blocks: int,
    esn0_db: float | Tensor,
    generator: torch.Generator | None,
    transmitter: Transmitter | None = None,
    converter: nn.Module | None = None,
) -> Transmission:
    """Send random bits through given taps."""
    like = general(taps)
    esn0 = broadcast("esn0_db", as_real("esn0_db", esn0_db, like), (blocks,))
    if readable(esn0) and not (esn0 >= -MAX_SNR_DB).all():
        raise InputError(f"esn0_db must be at least -{MAX_SNR_DB} and not NaN")
    bits = random_bits(blocks, frame.info_bits, generator, like.device)
    with value_checks(False):
        aired = symbols = frame(bits).to(like.dtype)
    deviation = 10 ** (-esn0 / 20)
    model = LinearModel(taps, deviation.square())
    if transmitter is not None:
        aired, model = transmitter(frame, symbols, *model)
    clean = torch.view_as_real(convolve(aired, taps))
    noise = torch.randn(clean.shape, generator=generator, dtype=esn0.dtype, device=clean.device)
    noisy = clean.addcmul(noise, deviation.view(-1, *[1] * (clean.dim() - 1)), value=0.5**0.5)
    samples = torch.view_as_complex(noisy)
    if converter is not None:
        samples, model = convert(converter, samples, model)
    return Transmission(bits, symbols, samples, *model)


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
