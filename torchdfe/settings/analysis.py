"""The settings of `torchdfe compare`, `exit`, `rates`, `reproduce` and `bench`."""

from dataclasses import dataclass
from typing import ClassVar

from torchdfe import limits
from torchdfe.errors import InputError
from torchdfe.settings.base import Settings, setting
from torchdfe.settings.entries import entries
from torchdfe.settings.groups import (
    ComputeSettings,
    DecoderSettings,
    LinkSettings,
    ReceiverSettings,
    RunSettings,
    SweepSettings,
)
from torchdfe.settings.receivers import RECEIVER_HELP
from torchdfe.settings.train import CALIBRATED
from torchdfe.settings.values import count, number, one_of, several, switch, text, words


@dataclass(frozen=True, kw_only=True)
class CompareSettings(RunSettings, DecoderSettings, SweepSettings, LinkSettings):
    calibration: str | None = setting(
        None,
        text,
        "a trained file or a shipped name (default: general, unless --canceller is given)",
    )
    canceller: str | None = setting(
        None, text, "the canceller to measure; with a --calibration, one that all receivers get"
    )
    any_amplifier: bool = setting(
        False, switch, "take a --canceller that was trained for another --amplifier"
    )
    receiver: str = setting(
        "iv-dfe-ep", one_of(*CALIBRATED), f"one of {', '.join(CALIBRATED)}; else the trained one"
    )
    survivors: int | None = setting(None, count(1, limits.MAX_SURVIVORS), "for list-dfe")
    beta: tuple[float, ...] | None = setting(
        None, several(number(0, 100)), "the floor of all receivers but the tuned one; 0 for none"
    )
    iterations: int = setting(4, count(0, limits.MAX_ITERATIONS), "turbo iterations after pass 0")
    max_blocks: int = setting(8192, count(2), "blocks at each SNR")
    batch_size: int | None = setting(None, count(1), "blocks in a batch (default: chosen to fit)")
    target_ber: float = setting(1e-3, number(1e-12, 0.5), "the BER at which to measure the gain")
    target_bler: float | None = setting(None, number(1e-12, 1), "a BLER in its place")

    @property
    def target(self) -> tuple[str, float]:
        return ("bler", self.target_bler) if self.target_bler else ("ber", self.target_ber)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_bler and self.target_ber != CompareSettings.target_ber:
            raise InputError("give only one of --target-ber and --target-bler")
        if self.beta and self.receiver in ("list-dfe", "fd-ep"):
            raise InputError("--beta applies only to --receiver iv-dfe-ep and iv-dfe-app")


@dataclass(frozen=True, kw_only=True)
class ExitSettings(RunSettings, ReceiverSettings, SweepSettings, LinkSettings):
    receiver: tuple[str, ...] = setting(("iv-dfe-ep",), entries, RECEIVER_HELP)
    blocks: int = setting(256, count(1), "blocks for each point of a curve")
    points: int = setting(11, count(2, 201), "points on an EXIT curve")


@dataclass(frozen=True, kw_only=True)
class RatesSettings(ExitSettings):
    beta: tuple[float, ...] | None = setting((0.0,), several(number(0, 100)), "the floor β")
    bound_blocks: int = setting(4096, count(1), "blocks for the matched-filter bound's BER")


@dataclass(frozen=True, kw_only=True)
class ReproduceSettings(ComputeSettings):
    POSITIONAL: ClassVar[str] = "experiments"

    experiments: tuple[str, ...] = setting(
        (), words, "numbers, names or recipe files, separated by commas (default: 1 to 9)"
    )
    full: bool = setting(False, switch, "the full setting, which takes hours, not the quick one")
    matrix: str | None = setting(
        None, text, "for ldpc: an .alist or .qc file (default: the 5G code)"
    )
    published: str | None = setting(None, text, "for ldpc: a CSV of others' results, to draw too")
    list: bool = setting(False, switch, "only list the experiments")
    out: str = setting("runs/paper", text, "the folder for the results")


@dataclass(frozen=True, kw_only=True)
class BenchSettings(Settings):
    only: tuple[str, ...] = setting(
        (),
        words,
        "of ops, receiver, training, bcjr, ldpc, peers, eval, threads, sizes, host, taps, "
        "scaling, fading, fd, canceller, modem, start and gpu; on a GPU, by default the last alone",
    )
    against: str = setting(
        "", text, "another checkout's folder: time it side by side, and of the rest only --only"
    )
    device: str = setting("auto", one_of("auto", "cpu", "cuda"), "auto, cpu or cuda")
    batch_size: int = setting(1024, count(1, 1 << 20), "blocks in the standard case")
    block_size: int = setting(256, count(16, limits.MAX_BLOCK_SIZE // 10), "symbols in a block")
    seconds: float = setting(2.0, number(0, 3600), "time to spend on each contender")
    json: bool = setting(False, switch, "print JSON, not a table")
