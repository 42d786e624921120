"""Decodes a recording, a batch of frames at a time."""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdfe.arithmetic import squared
from torchdfe.build import devices
from torchdfe.build.links import build_frame, given_values
from torchdfe.build.receivers import build_receivers
from torchdfe.equalizers.fd_equalizer import FDEqualizer
from torchdfe.errors import InputError
from torchdfe.estimation.channel_estimator import ChannelEstimator
from torchdfe.io.recordings.recording import CHUNK, open_recording
from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.link.channel import Channel, as_taps
from torchdfe.modem.bands import MIRRORED, band_to_read, burst_waveform
from torchdfe.modem.burst import packets
from torchdfe.modem.burst.burst import Burst
from torchdfe.modem.burst.burst_carrier import without_offset
from torchdfe.modem.burst.former_pattern import EitherPattern
from torchdfe.modem.burst.frame_finder import FrameFinder
from torchdfe.modem.burst.symbol_timing import at_symbol_rate
from torchdfe.modem.burst.tracking import SecondTry
from torchdfe.modem.front_end import OVERSAMPLING, Chunks, mixed, to_baseband
from torchdfe.receiver.early_stopping import CONVERGED_LLR
from torchdfe.settings.recording import DecodeSettings
from torchdfe.settings.waveforms import refuse_changed

_TRIED = 8  # frames
_SHIFTS = (0.0, 0.05, -0.05, 0.1, -0.1)  # in cycles a symbol; each covers 1/32 on both sides

log = logging.getLogger("torchdfe")


class DecodedFrame(NamedTuple):
    start: int  #: the sample at which the first tap meets the frame's first symbol
    esn0_db: float  #: known or estimated
    llr: np.ndarray  #: of all its information bits
    symbols: np.ndarray | None  #: equalized; the MAP equalizer has none


class BurstReceiver:
    """Finds our own frames in a recording, and decodes them with known or estimated taps."""

    def __init__(self, settings: DecodeSettings) -> None:
        self.settings, self.device = settings, devices.choose_device(settings, prefer_cpu=True)
        self.recording = open_recording(
            settings.input, settings.sample_format, settings.sample_rate
        )
        self.frame, self.band = build_frame(settings), None
        if waveform := burst_waveform(self.recording.path, settings):
            known = ("channel", "offset")
            refuse_changed(settings, known, "applies only to one sample a symbol")
            self.band = band_to_read(self.recording, waveform, settings.carrier)
        (self.receiver,) = build_receivers([settings.receiver], self.frame, settings).values()
        self.burst = Burst(settings.preamble, settings.guard, self.frame.size)
        self.taps = None if settings.channel is None else _known_taps(settings.channel)
        length = settings.channel_length if self.taps is None else len(self.taps)
        if length > settings.guard + 1:
            raise InputError(f"{length} taps need frames with a --guard of at least {length - 1}")
        offset = settings.offset if self.taps is None else settings.offset or 0
        self.finder = FrameFinder(self.burst, length, offset)
        if self.taps is None:
            self.estimator = ChannelEstimator(self.burst.preamble(), length)
        self.second_try = None
        tracks = not isinstance(self.receiver.equalizer, FDEqualizer)
        if self.taps is None and length <= MAX_TRACKED_TAPS and tracks:
            self.second_try = SecondTry(self.burst, settings).to(self.device)
        needed = devices.bytes_per_block(self.receiver, length) + 64 * self.finder.span
        self.batch_size = min(devices.fit_batch_size(needed, self.device), 256)
        self.receiver.to(self.device)

    def _use(self, settings: DecodeSettings) -> None:
        frame = build_frame(settings)
        (self.receiver,) = build_receivers([settings.receiver], frame, settings).values()
        self.receiver.to(self.device)
        self.second_try = self.second_try and SecondTry(self.burst, settings).to(self.device)

    def frames(self, watch: Callable[[float], None]) -> Iterator[DecodedFrame]:
        """If the first frames fail, try the mirror image, and then a wider range of offsets."""
        usual = self._frames(watch, False, 0.0)
        first = list(itertools.islice(usual, _TRIED))
        if self.taps is not None or self.settings.offset is not None or self._are_sound(first):
            return itertools.chain(first, usual)
        cut_off = self.finder.cut_off
        for is_mirrored in (False, True):
            for shift in _SHIFTS[not is_mirrored :]:
                if not (first or is_mirrored):
                    break  # a preamble is found at any of these offsets
                other = self._frames(watch, is_mirrored, shift, quickly=True)
                if self._are_sound(tried := list(itertools.islice(other, _TRIED))):
                    if is_mirrored:
                        log.warning("the signal is %s", MIRRORED)
                    self.finder.cut_off = None
                    return self._frames(watch, is_mirrored, shift)
                if not (tried or shift):
                    break
        self.finder.cut_off = cut_off
        return itertools.chain(first, usual)

    def _are_sound(self, frames: list[DecodedFrame]) -> bool:
        if self.settings.raw:
            return any(np.abs(frame.llr).min() > CONVERGED_LLR for frame in frames)
        return any(packets.unpack((frame.llr < 0).astype(np.uint8)).intact for frame in frames)

    def _frames(
        self, watch: Callable[[float], None], is_mirrored: bool, shift: float, quickly: bool = False
    ) -> Iterator[DecodedFrame]:
        def chunks(is_last: bool = True) -> Chunks:
            given: Chunks = self.recording.chunks(CHUNK, watch if is_last else None)
            given = to_baseband(given, self.band) if self.band else given
            given = map(np.conj, given) if is_mirrored else given
            given = mixed(given, -shift / (OVERSAMPLING if self.band else 1)) if shift else given
            return at_symbol_rate(given, self.band.rolloff) if self.band else given

        symbols, size = chunks(), min(_TRIED, self.batch_size) if quickly else self.batch_size
        if self.taps is None:
            symbols = without_offset(symbols, chunks(False), self.burst, self.finder.length)
        found = self.finder.frames(symbols)
        decode = EitherPattern(self.settings, self.frame.code, self._use, self._decode)
        # Copies, because a view would keep its whole chunk in memory.
        while batch := [(at, x.copy()) for at, x in itertools.islice(found, size)]:
            starts, samples = zip(*batch, strict=True)
            yield from map(DecodedFrame, starts, *decode(torch.from_numpy(np.stack(samples))))

    @torch.inference_mode()
    def _decode(self, samples: Tensor) -> tuple[list[float], np.ndarray, np.ndarray | list[None]]:
        if self.taps is None:
            size, length = self.burst.preamble_size, self.finder.length
            taps, noise_var = self.estimator(samples[:, : size + length - 1])
            if not taps.any(1).all():
                raise InputError("a frame's preamble is silent; check --offset, or leave it out")
            # The error in the taps adds to the noise.
            noise_var = noise_var * (1 + length / size)
        else:
            taps = self.taps.expand(len(samples), -1)
            noise_var = taps.real.new_full((len(samples),), self.settings.noise_var or 0.0)
        # Scaled in double precision, so that any gain fits single precision.
        energy = squared(taps).sum(1)
        block, taps = (
            (x / energy.sqrt()[:, None]).to(self.device, torch.complex64)
            for x in (samples[:, self.burst.block_start :], taps)
        )
        received = self.receiver(block, taps, (noise_var / energy).to(self.device))
        llr, symbols = received.llr[:, -1], received.detection.symbols
        if llr.isnan().any():
            raise InputError("the samples are far too large for these taps; check the format")
        if self.second_try:
            self.second_try(samples, llr, symbols)
        snr = (10 * (energy / noise_var).log10()).tolist()
        shown = [None] * len(llr) if symbols is None else symbols.cpu().numpy()
        return snr, llr.cpu().numpy(), shown


def _known_taps(spec: str) -> Tensor:
    values = given_values(spec, "channel")
    if values is None:
        channel = Channel(spec).double()
        taps = channel.taps if channel.fading else channel.taps[0]
    else:
        taps = as_taps(values)
    if taps.dim() != 1:
        raise InputError(
            "--channel must be one known channel; leave it out to estimate each frame's"
        )
    return taps
