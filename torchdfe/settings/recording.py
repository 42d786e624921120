"""The settings of `torchdfe transmit` and `torchdfe decode`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import setting
from torchdfe.settings.groups import ComputeSettings, FrameSettings, ReceiverSettings
from torchdfe.settings.values import count, number, switch, text
from torchdfe.settings.waveforms import WAVEFORM_HELP, refuse_changed, with_defaults

SAMPLE_RATE = 48_000.0
_FORMATS = ".wav, .sigmf-meta, .cf32 (raw complex64), .npy or .mat"


@dataclass(frozen=True, kw_only=True)
class BurstSettings(FrameSettings):
    """Both ends must agree on these."""

    POSITIONAL: ClassVar[str] = "input"

    preamble: int = setting(128, count(0, limits.MAX_PREAMBLE), "symbols before each block")
    guard: int = setting(32, count(0, 1 << 16), "zeros after the preamble and after the block")
    raw: bool = setting(False, switch, "frames carry payload only: no length, number or CRC")
    waveform: str | None = setting(None, text, f"{WAVEFORM_HELP}; decode needs only the first part")
    end_mark: bool = setting(True, switch, "a waveform's message ends with its end mark")
    sample_rate: float | None = setting(
        None,
        number(1e-3, 1e12),
        "in Hz (default: the file's; written, 48000, or for bare frames one sample a symbol)",
    )
    sample_format: str | None = setting(
        None, text, "SigMF's name, such as ri16_le, ci16_le or cu8 (default: by the suffix)"
    )
    carrier: float | None = setting(
        None, number(-1e12, 1e12), "the signal's centre in Hz (default: 1800 in audio, 0 in I/Q)"
    )
    symbol_rate: float = setting(2400.0, number(1e-3, 1e12), "in Bd, where there is a sample rate")

    def __post_init__(self) -> None:
        if self.waveform:
            own = [*FrameSettings().as_mapping(), "preamble", "guard", "raw", "symbol_rate"]
            refuse_changed(self, own, "does not apply to a --waveform, which has its own")
        elif not self.end_mark:
            raise InputError("--no-end-mark needs a --waveform")


@dataclass(frozen=True, kw_only=True)
class TransmitSettings(BurstSettings):
    input: str = setting("", text, "the file to send")
    bits: bool = setting(False, switch, "the input lists bits (text, .npy, .mat), not bytes")
    out: str = setting("", text, f"the file of samples: {_FORMATS}")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.input and self.out):
            raise InputError("give a file and --out, as in: torchdfe transmit a.txt --out tx.cf32")


@dataclass(frozen=True, kw_only=True)
class DecodeSettings(ComputeSettings, ReceiverSettings, BurstSettings):
    input: str = setting("", text, f"the recording: {_FORMATS}")
    receiver: str = setting("iv-dfe-ep", text, "as for eval; with a waveform, list-dfe:survivors=8")
    channel: str | None = setting(None, text, "known taps, as they are (default: estimate them)")
    noise_var: float | None = setting(None, number(0), "the known noise variance, with --channel")
    offset: int | None = setting(
        None,
        count(0),
        "where gapless frames start (default: 0 with --channel, else search)",
    )
    channel_length: int = setting(16, count(1, limits.MAX_TAPS), "taps to estimate")
    strict: bool = setting(False, switch, "also fail on repeated frames, or a gap that lost none")
    plot: bool = setting(
        False, switch, "draw the equalized constellation, and a waveform's channel"
    )
    out: str = setting("runs/decode", text, "the folder for the results")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        return super().parse(with_defaults(values))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.waveform:
            known = ("channel", "noise_var", "offset")
            refuse_changed(self, known, "does not apply to a --waveform, which finds it")
        if not self.input:
            raise InputError("give the recording, as in: torchdfe decode rx.cf32 --out runs/rx")
        if (self.channel is None) != (self.noise_var is None):
            raise InputError("give --channel and --noise-var together, or neither to estimate both")
        if not (self.channel or self.waveform) and self.preamble < max(32, 2 * self.channel_length):
            raise InputError(
                f"estimating {self.channel_length} taps needs a --preamble of at least "
                f"{max(32, 2 * self.channel_length)}; or give --channel and --noise-var"
            )
