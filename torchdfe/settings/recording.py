"""The settings of `torchdfe transmit` and `torchdfe decode`."""

from dataclasses import dataclass
from typing import ClassVar

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import setting
from torchdfe.settings.groups import ComputeSettings, FrameSettings, ReceiverSettings
from torchdfe.settings.values import count, number, switch, text

_FORMATS = ".sigmf-meta, .cf32 (raw complex64), .npy or .mat"


@dataclass(frozen=True, kw_only=True)
class BurstSettings(FrameSettings):
    """Both ends must agree on these."""

    POSITIONAL: ClassVar[str] = "input"

    preamble: int = setting(128, count(0, limits.MAX_PREAMBLE), "symbols before each block")
    guard: int = setting(32, count(0, 1 << 16), "zeros after the preamble and after the block")
    raw: bool = setting(False, switch, "frames carry payload only: no length, number or CRC")


@dataclass(frozen=True, kw_only=True)
class TransmitSettings(BurstSettings):
    input: str = setting("", text, "the file to send")
    bits: bool = setting(False, switch, "the input lists bits (text, .npy, .mat), not bytes")
    out: str = setting("", text, f"the file of samples: {_FORMATS}")

    def __post_init__(self) -> None:
        if not (self.input and self.out):
            raise InputError("give a file and --out, as in: torchdfe transmit a.txt --out tx.cf32")


@dataclass(frozen=True, kw_only=True)
class DecodeSettings(ComputeSettings, ReceiverSettings, BurstSettings):
    input: str = setting("", text, f"the recording: {_FORMATS}")
    receiver: str = setting("iv-dfe-ep", text, "as for eval")
    channel: str | None = setting(None, text, "known taps, as they are (default: estimate them)")
    noise_var: float | None = setting(None, number(0), "the known noise variance, with --channel")
    offset: int | None = setting(
        None,
        count(0),
        "where gapless frames start (default: 0 with --channel, else search)",
    )
    channel_length: int = setting(16, count(1, limits.MAX_TAPS), "taps to estimate")
    strict: bool = setting(False, switch, "fail if a frame is damaged, missing or repeated")
    plot: bool = setting(False, switch, "draw the equalized constellation")
    out: str = setting("runs/decode", text, "the folder for the results")

    def __post_init__(self) -> None:
        if not self.input:
            raise InputError("give the recording, as in: torchdfe decode rx.cf32 --out runs/rx")
        if (self.channel is None) != (self.noise_var is None):
            raise InputError("give --channel and --noise-var together, or neither to estimate both")
        if self.channel is None and self.preamble < max(32, 2 * self.channel_length):
            raise InputError(
                f"estimating {self.channel_length} taps needs a --preamble of at least "
                f"{max(32, 2 * self.channel_length)}; or give --channel and --noise-var"
            )
