"""Blocks drawn on the fly. A batch depends only on the seed, its purpose and its index."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdfe.arithmetic import squared
from torchdfe.build.channels import (
    FADING,
    build_any_channel,
    build_impairments,
    build_link_frame,
    listening_length,
    refuse,
)
from torchdfe.build.links import build_constellation
from torchdfe.build.lists import listed_modulations
from torchdfe.build.receivers import is_estimated
from torchdfe.checks import value_checks
from torchdfe.errors import squash
from torchdfe.link.capacity import shannon_limit_db
from torchdfe.link.frame import Frame
from torchdfe.link.link import Link, Transmission, random_stream, send
from torchdfe.link.response import Taps, padded
from torchdfe.settings.train import TrainSettings
from torchdfe.settings.values import words

# `torchdfe eval` draws from the purpose 0, so it never sees these blocks.
_TRAINING, _VALIDATION, _FITTING, TEST = 1, 2, 24, 25
_FITTING_SYMBOLS, _NOISELESS_DB = 1 << 17, 100.0
_DEFAULT_MARGIN = (3.0, 11.0)
_LONGEST_RANDOM = 12
LEVELS = 4


class Batch(NamedTuple):
    frame: int  #: which of the source's frames
    sent: Transmission


class Source(nn.Module):
    """Draws SNRs within a range, and has a subclass send blocks of its frames at them."""

    def __init__(
        self,
        frames: Iterable[Frame],
        snr_range: tuple[float, float],
        batch_size: int,
        validation_blocks: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.frames, self.range, self.seed = nn.ModuleList(frames), snr_range, seed
        self.batch_size, self.validation_blocks = batch_size, validation_blocks

    def frame(self, index: int) -> Frame:
        return self.frames[index]  # type: ignore[return-value]

    def levels(self) -> list[float]:
        """The SNRs of the validation set, in dB on the source's axis."""
        low, high = self.range
        return [low + (high - low) * (i + 0.5) / LEVELS for i in range(LEVELS)]

    def training_batch(self, step: int, rank: int, noiseless: bool = False) -> Batch:
        """Return a step's blocks; or the same bits through the same taps, but `noiseless`."""
        blocks, (low, high) = self.batch_size, self.range
        generator = self._stream(_TRAINING, step, rank)
        level = low + (high - low) * torch.rand(
            blocks, generator=generator, device=generator.device
        )
        level = torch.full_like(level, _NOISELESS_DB) if noiseless else level
        return self._draw(step % len(self.frames), level, generator, step + rank)

    def validation_size(self) -> tuple[int, int]:
        """Return the blocks of each frame at each level, and the batches that they come in."""
        per_frame = math.ceil(self.validation_blocks / len(self.frames) / LEVELS)
        return per_frame, math.ceil(per_frame / 128)

    def validation_batches(self, purpose: int = _VALIDATION) -> Iterator[Batch]:
        """Yield the fixed validation set. Block i of a batch is at the level i % LEVELS."""
        per_frame, pieces = self.validation_size()
        for index in range(pieces * len(self.frames)):
            generator = self._stream(purpose, index)
            level = torch.tensor(self.levels(), device=generator.device)
            yield self._draw(
                index % len(self.frames), level.repeat(per_frame // pieces), generator, index
            )

    def _stream(self, *keys: int) -> torch.Generator:
        return random_stream(self.frame(0).block_index.device, self.seed, *keys)

    def _draw(self, index: int, level: Tensor, generator: torch.Generator, turn: int) -> Batch:
        raise NotImplementedError


class BlockSource(Source):
    """Every modulation with every rate, taken in turn, through one channel or a family."""

    def __init__(self, settings: TrainSettings) -> None:
        modulations = listed_modulations(settings.modulation)
        rates = words(settings.rate) if settings.rate else [None]
        is_family = squash(settings.channel) == "random"
        if is_family:
            refuse(settings, (*FADING, "antennas", "snapshot_spacing"), "--channel random")
        channel = None if is_family else build_any_channel(settings)
        length = listening_length(settings, channel.length if channel else _LONGEST_RANDOM)
        doppler = getattr(channel, "doppler", 0.0)
        frames = [
            build_link_frame(replace(settings, modulation=modulation, rate=rate), length, doppler)
            for rate in rates
            for modulation in modulations
        ]
        snrs = settings.esn0 or settings.ebn0 or settings.margin or _DEFAULT_MARGIN
        sizes = settings.batch_size, settings.validation_blocks
        super().__init__(frames, snrs, *sizes, settings.seed)
        self.constellations = [frame.constellation for frame in frames[: len(modulations)]]
        self.channel, self.length = channel, length
        self.builders: dict[str, Any] = {
            "modulation": [partial(build_constellation, x) for x in modulations]
        }
        if channel:
            self.builders["channel"] = [partial(build_any_channel, settings)]
        impairments = build_impairments(settings)
        self.links = nn.ModuleList(
            Link(frame, channel or "awgn", length=length, **impairments) for frame in frames
        )
        self.estimated = is_estimated(settings, frames[0], length)
        self.axis = "esn0" if settings.esn0 else "ebn0" if settings.ebn0 else "margin"
        self._limits: dict[Any, Tensor] = {}

    def noiseless_batch(self) -> Transmission:
        """Return blocks of the first frame in which all that counts as noise is distortion."""
        generator, blocks = self._stream(_FITTING), -(-_FITTING_SYMBOLS // self.frame(0).size)
        level = torch.full((blocks,), _NOISELESS_DB, device=generator.device)
        return self._draw(0, level, generator, 0).sent

    def _draw(self, index: int, level: Tensor, generator: torch.Generator, turn: int) -> Batch:
        link: Any = self.links[index]
        frame, blocks = link.frame, len(level)
        if self.channel is None:
            drawn = random_channels(blocks, 2 + turn % (_LONGEST_RANDOM - 1), generator)
            taps = padded(drawn, self.length - drawn.shape[1] if self.estimated else 0)
        else:
            taps = link.draw_taps(blocks, generator)
        if self.axis == "margin":
            level = level + self._limit_db(index, taps)
        elif self.axis == "ebn0":
            level = level + frame.esn0_db(0.0)
        with value_checks(False):
            sent = send(frame, taps, blocks, level, generator, link.transmitter, link.converter)
        return Batch(index, sent)

    def _limit_db(self, index: int, taps: Taps) -> Tensor:
        """Return the Shannon limit; for fixed taps the last one, as it takes a hundred launches."""
        rate = self.frame(index).spectral_efficiency
        if not isinstance(taps, Tensor) or taps.dim() > 1:
            return shannon_limit_db(taps, rate)
        if (key := (index, taps.device)) not in self._limits:
            self._limits[key] = shannon_limit_db(taps, rate)
        return self._limits[key]


def random_channels(blocks: int, length: int, generator: torch.Generator) -> Tensor:
    """Draw unit-energy taps [blocks, length], from nearly flat to deeply notched."""

    def uniform(*shape: int) -> Tensor:
        return torch.rand(blocks, *shape, generator=generator, device=generator.device)

    notches = min(length - 1, 4)
    delay = torch.arange(length - notches, device=generator.device)
    profile = torch.exp(-2 * uniform(1) * (delay - 0.5 * len(delay) * uniform(1)).abs())
    taps = profile * torch.randn(
        profile.shape, generator=generator, device=generator.device, dtype=torch.complex64
    )
    # Each factor 1 - z·D adds a zero; those near the unit circle, and close together, hurt most.
    severity, centre, spread = uniform(3, 1).unbind(1)
    for _ in range(notches):
        radius = torch.where(uniform(1) < severity, 1.15 - 0.3 * uniform(1), 0.5 * uniform(1))
        zero = torch.polar(radius, 2 * math.pi * (centre + spread * uniform(1)))
        taps = nn.functional.pad(taps, (0, 1)) - zero * nn.functional.pad(taps, (1, 0))
    return taps / squared(taps).sum(1, keepdim=True).sqrt()
