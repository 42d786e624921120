"""The settings of `torchdfe capture`."""

from dataclasses import dataclass
from typing import ClassVar

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import setting
from torchdfe.settings.entries import entries, parse_entry
from torchdfe.settings.groups import FrameSettings, ReceiverSettings, RunSettings
from torchdfe.settings.receivers import RECEIVER_HELP
from torchdfe.settings.values import count, number, switch, text
from torchdfe.settings.waveforms import refuse_changed

_FORMATS = "an oscilloscope's own file or CSV, .mat, .npy, .npz, .wav, SigMF or raw"


@dataclass(frozen=True, kw_only=True)
class _Files(RunSettings):
    samples: str = setting("", text, f"{_FORMATS}; file.mat:name or file.csv:column picks")
    sent: str = setting(
        "", text, "a file of points, their indices or bits (one period will do); or prbs7 to prbs31"
    )
    samples_per_symbol: float | None = setting(None, number(1, 1e4), "need not be whole")
    symbol_rate: float | None = setting(
        None, number(1e-9, 1e15), "in Bd, in place of that, if the file has times or a sample rate"
    )
    sample_format: str | None = setting(
        None, text, "of a raw file, by SigMF's name, such as ri16_le (default: by the suffix)"
    )
    train_symbols: int | None = setting(
        None, count(0), "fit on the first N, and test the rest (default: half; with --fitted, 0)"
    )
    max_taps: int = setting(128, count(1, limits.MAX_TAPS), "the longest target to consider")
    fitted: str | None = setting(None, text, "apply the fit in an earlier run's folder")
    learn: bool = setting(False, switch, "also train points, front end and a canceller")
    learn_steps: int | None = setting(
        None, count(1), "with --learn (default: 40 passes over the symbols, within 200 to 2400)"
    )


@dataclass(frozen=True, kw_only=True)
class CaptureSettings(ReceiverSettings, FrameSettings, _Files):
    POSITIONAL: ClassVar[str] = "samples"

    modulation: str = setting(
        "auto", text, "as for eval; auto takes the named one whose points the sent file holds"
    )
    code: str = setting("none", text, "as for eval: also give the BER that this code would reach")
    receiver: tuple[str, ...] = setting(("list-dfe",), entries, RECEIVER_HELP)

    def __post_init__(self) -> None:
        if not (self.samples and self.sent):
            raise InputError(
                "give the samples and --sent, as in: torchdfe capture scope.csv --sent sent.csv "
                "--samples-per-symbol 2"
            )
        rates = (self.samples_per_symbol is not None) + (self.symbol_rate is not None)
        if rates > 1 or not (rates or self.fitted):
            raise InputError("give either --samples-per-symbol or --symbol-rate")
        if self.fitted:
            refuse_changed(self, ["max_taps", "learn"], "does not apply to what is --fitted")
        refuse_changed(self, ["cyclic_prefix"], "does not apply; leave the prefixes in --sent")
        if not self.learn:
            refuse_changed(self, ["learn_steps"], "needs --learn")
        if any(parse_entry(x).options(self)["canceller"] for x in self.receiver):
            raise InputError("a capture takes no canceller of a link; give --learn or --fitted")
        if not self.is_coded:
            refuse_changed(self, ["rate", "puncture"], "needs a --code")

    @property
    def is_coded(self) -> bool:
        return self.code.lower() not in ("none", "uncoded")
