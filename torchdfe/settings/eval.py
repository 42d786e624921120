"""The settings of `torchdfe eval`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import setting
from torchdfe.settings.entries import entries
from torchdfe.settings.groups import LinkSettings, ReceiverSettings, RunSettings, SweepSettings
from torchdfe.settings.receivers import RECEIVER_HELP
from torchdfe.settings.values import count, number, sweep, text
from torchdfe.settings.waveforms import WAVEFORM_HELP, refuse_changed, with_defaults

_OF_AUDIO = ("snr", "offset_hz", "drift", "clock_ppm")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(RunSettings, ReceiverSettings, LinkSettings):
    """What `eval` and `table` share."""

    receiver: tuple[str, ...] = setting(("iv-dfe-ep",), entries, RECEIVER_HELP)
    batch_size: int | None = setting(None, count(1), "blocks in a batch (default: chosen to fit)")
    devices: int = setting(1, count(1, limits.MAX_DEVICES), "processes on this machine")


@dataclass(frozen=True, kw_only=True)
class EvalSettings(SweepSettings, SimulationSettings):
    max_blocks: int = setting(20_000, count(1), "a point ends after this many blocks")
    target_errors: int = setting(
        200, count(0), "or after this many block errors in the last iteration; 0 for never"
    )
    min_ber: float = setting(0.0, number(0, 1), "a receiver's sweep ends once its BER is lower")
    min_bler: float = setting(0.0, number(0, 1), "or once its BLER is")
    keep_failures: int = setting(
        0, count(0, 10**6), "store this many failed frames of each point in failures.safetensors"
    )
    waveform: str | None = setting(None, text, f"measure from audio to bits: {WAVEFORM_HELP}")
    snr: tuple[float, ...] | None = setting(None, sweep, "with a waveform: the SNR in 3 kHz, in dB")
    offset_hz: float = setting(0.0, number(-1000, 1000), "with a waveform: the carrier's offset")
    drift: float = setting(0.0, number(-100, 100), "and its sweep between ±75 Hz, in Hz/s")
    clock_ppm: float = setting(0.0, number(-1e4, 1e4), "and the transmitter's clock error")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        return super().parse(with_defaults(values, channel="awgn", max_blocks=100))

    def __post_init__(self) -> None:
        if not self.waveform:
            refuse_changed(self, _OF_AUDIO, "needs a --waveform")
            super().__post_init__()
            return
        # A waveform's receiver always estimates the channel.
        own = LinkSettings().as_mapping().keys() - {"channel", "channel_length", "csi"}
        refuse_changed(self, [*sorted(own), "keep_failures"], "does not apply to a --waveform")
        if sum(axis is not None for axis in (self.snr, self.esn0, self.ebn0)) != 1:
            raise InputError(
                "give the SNRs as one of --snr, --esn0 or --ebn0, such as --snr 12:18:1"
            )

    @property
    def axis(self) -> str:
        return "snr" if self.snr else "esn0" if self.esn0 else "ebn0"
