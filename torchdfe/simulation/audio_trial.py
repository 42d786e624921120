"""A sweep from audio to bits. A block is an interleaver block, and a batch is one transmission."""

import functools
import math
import time
from collections.abc import Callable, Mapping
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
from torchdfe.runs.fingerprints import fingerprint
from torchdfe.runs.plan import BlockFormat, Plan, StopRule
from torchdfe.runs.tally import Errors, Tally, summarize
from torchdfe.settings.eval import EvalSettings
from torchdfe.simulation.audio_channel import AudioChannel
from torchdfe.simulation.audio_link import AudioLink
from torchdfe.simulation.sweep import Piece

_TRANSMISSION = 300.0  # seconds, by default
_MAX_DELAY_MS, _MAX_SPREAD_HZ = 1000, 100


class AudioTrial:
    """The `Trial` of a waveform's modem."""

    def __init__(self, settings: EvalSettings) -> None:
        waveform, mode = find_waveform(settings.waveform or "")
        layout = ModeLayout(waveform, check_mode(waveform, mode))
        taps = check_count("--channel-length", settings.channel_length or 16, 1, MAX_TRACKED_TAPS)
        self.audio, self.seed = AudioLink(layout, _channel(settings)), settings.seed
        frame, self.device = layout.frame(1), torch.device("cpu")
        self.receivers: Mapping[str, nn.Module]
        self.receivers = build_receivers(settings.receiver, frame, settings, True)
        symbols = len(layout.known) / layout.blocks
        self.block = BlockFormat(
            layout.block_bits, symbols, frame.constellation.is_real, True, True
        )

        @functools.cache
        def listener(name: str) -> StreamReceiver:
            build = functools.partial(stream_receiver, name, settings, among=settings.receiver)
            return StreamReceiver(waveform, build, self.device, taps)

        self.listener = listener

    def identity(self) -> dict[str, Any]:
        fades = self.audio.channel.delay_ms is not None
        return {"channel": fingerprint(self.paths()), "fading": [fades, None, None]}

    def paths(self) -> nn.Module:
        channel = self.audio.channel
        return Constant(torch.tensor([channel.delay_ms or 0, channel.spread_hz]))

    def to(self, device: torch.device) -> None:
        self.device = device

    def stride(self, name: str, device: torch.device) -> None:
        return None

    def measure(self, name: str, snr: float, piece: Piece, batch_size: int) -> Callable[[], Tally]:
        index, start = piece.start // batch_size, time.perf_counter()
        aired = self.audio.send(piece.drawn - index * batch_size, snr, [self.seed, index])
        passes: Any = self.receivers[name].iterations
        wrong = torch.from_numpy(self.audio.errors(aired, self.listener(name), passes + 1))
        counts = tuple(Errors(*row) for row in summarize(wrong).tolist())
        tally = Tally(wrong.shape[1], piece.drawn, time.perf_counter() - start, counts)
        return lambda: tally

    def plan(self, settings: EvalSettings, stop: StopRule) -> Plan:
        layout = self.audio.layout
        gain = 10 * math.log10(NOISE_BANDWIDTH / layout.waveform.symbol_rate)
        points = settings.esn0 or [self.block.esn0_db(x) for x in settings.ebn0 or ()]
        points = points or [snr + gain for snr in settings.snr or ()]
        batch_size = settings.batch_size or math.ceil(_TRANSMISSION / layout.block_seconds)
        return Plan(self.block, points, stop, batch_size, snr_gain_db=gain)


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
