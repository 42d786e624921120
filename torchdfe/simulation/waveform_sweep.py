"""A sweep from audio to bits. A block is an interleaver block, and a batch is one transmission."""

import copy
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchdfe.build.channels import watterson_condition
from torchdfe.build.receivers import build_receivers
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, squash
from torchdfe.limits import MAX_TRACKED_TAPS
from torchdfe.modem.serial_tone.demodulator import stream_receiver
from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.serial_tone.stream_receiver import NOISE_BANDWIDTH, StreamReceiver
from torchdfe.modem.waveforms import check_mode, find_waveform
from torchdfe.runs.tally import Errors, Tally, summarize
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.audio_channel import AudioChannel
from torchdfe.simulation.audio_link import AudioLink
from torchdfe.simulation.sweep import StopRule, Sweep

_TRANSMISSION = 300.0  # seconds, by default
_MAX_DELAY_MS, _MAX_SPREAD_HZ = 1000, 100


class _Link(nn.Module):
    """What a sweep and its folder ask of a `Link`."""

    def __init__(self, audio: AudioLink, length: int) -> None:
        super().__init__()
        layout, self.length = audio.layout, length
        self.frame = copy.deepcopy(layout.frame(1))
        self.frame.info_bits = layout.block_bits
        self.frame.size = len(layout.known) / layout.blocks  # type: ignore[assignment]
        self.channel: Any = Constant(
            torch.tensor([audio.channel.delay_ms or 0, audio.channel.spread_hz])
        )
        self.channel.fading = audio.channel.delay_ms is not None  # type: ignore[assignment]


@dataclass(kw_only=True)
class WaveformSweep(Sweep):
    audio: AudioLink
    listener: Callable[[str, torch.device], StreamReceiver]

    def _stride(self, *_: Any) -> int:
        return self.batch_size

    def _measure(self, name: str, snr: float, piece: Any, *_: Any) -> Tally:
        index, start = piece.start // self.batch_size, time.perf_counter()
        aired = self.audio.send(piece.drawn - index * self.batch_size, snr, [self.seed, index])
        listener = self.listener(name, self.link.frame.block_index.device)
        passes: Any = self.receivers[name].iterations
        wrong = torch.from_numpy(self.audio.errors(aired, listener, passes + 1))
        counts = tuple(Errors(*row) for row in summarize(wrong).tolist())
        return Tally(wrong.shape[1], piece.drawn, time.perf_counter() - start, counts)


def build_waveform_sweep(settings: EvalSettings) -> WaveformSweep:
    waveform, mode = find_waveform(settings.waveform or "")
    layout = ModeLayout(waveform, check_mode(waveform, mode))
    taps = check_count("--channel-length", settings.channel_length or 16, 1, MAX_TRACKED_TAPS)
    audio = AudioLink(layout, _channel(settings))
    link: Any = _Link(audio, taps)
    gain = 10 * math.log10(NOISE_BANDWIDTH / waveform.symbol_rate)
    points = settings.esn0 or [link.frame.esn0_db(x) for x in settings.ebn0 or ()]

    @functools.cache
    def listener(name: str, device: torch.device) -> StreamReceiver:
        build = functools.partial(stream_receiver, name, settings, among=settings.receiver)
        return StreamReceiver(waveform, build, device, taps)

    return WaveformSweep(
        link,
        build_receivers(settings.receiver, link.frame, settings, True),
        points or [snr + gain for snr in settings.snr or ()],
        StopRule(settings.max_blocks, settings.target_errors, settings.min_ber),
        settings.batch_size or math.ceil(_TRANSMISSION / layout.block_seconds),
        settings.seed,
        snr_gain_db=gain,
        audio=audio,
        listener=listener,
    )


def _channel(settings: EvalSettings) -> AudioChannel:
    delay, spread = watterson_condition(settings.channel) or (None, 0.0)
    if delay is None and squash(settings.channel) != "awgn":
        raise InputError(
            "with a waveform, --channel is awgn, hf-good, hf-moderate, hf-poor, hf-flutter or "
            "watterson:DELAY_MS,SPREAD_HZ"
        )
    if (delay or 0) > _MAX_DELAY_MS or spread > _MAX_SPREAD_HZ:
        raise InputError(f"--channel may have up to {_MAX_DELAY_MS} ms and {_MAX_SPREAD_HZ} Hz")
    return AudioChannel(delay, spread, settings.offset_hz, settings.drift, settings.clock_ppm)
