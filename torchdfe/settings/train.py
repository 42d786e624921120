"""The settings of `torchdfe train`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from torchdfe import limits
from torchdfe.errors import InputError, squash
from torchdfe.settings.base import setting
from torchdfe.settings.groups import CHANNEL_HELP, DecoderSettings, LinkSettings, RunSettings
from torchdfe.settings.values import count, interval, number, one_of, several, switch, text
from torchdfe.settings.waveforms import refuse_changed

_CANCELLER_BATCH = 32  # every sample teaches a canceller something, so few blocks do
CALIBRATED = ("iv-dfe-ep", "iv-dfe-app", "list-dfe", "fd-ep")


@dataclass(frozen=True, kw_only=True)
class TrainSettings(RunSettings, DecoderSettings, LinkSettings):
    RECIPES: ClassVar[str] = "train"

    modulation: str = setting("8psk", text, "a name or a file of points; or several names")
    rate: str | None = setting(None, text, "1/2, 2/3, 3/4 or 5/6, or several of them")
    channel: str = setting("proakis-c", text, f"random (a broad family), {CHANNEL_HELP}")
    esn0: tuple[float, float] | None = setting(None, interval, "low:high, the Es/N0 to draw, in dB")
    ebn0: tuple[float, float] | None = setting(None, interval, "low:high, as Eb/N0")
    margin: tuple[float, float] | None = setting(
        None,
        interval,
        "low:high, in dB above each block's Shannon limit (default: 3:11, if no SNR is given)",
    )
    receiver: str = setting("iv-dfe-ep", one_of(*CALIBRATED), f"one of {', '.join(CALIBRATED)}")
    survivors: int | None = setting(
        None, count(1, limits.MAX_SURVIVORS), "for list-dfe (default: its own and half, in turn)"
    )
    model: str = setting(
        "full",
        one_of("beta", "predictor", "full", "canceller"),
        "beta, predictor or full, for a calibration; or canceller",
    )
    beta: tuple[float, ...] | None = setting(
        None,
        several(number(0, 100)),
        "the IV DFE's floor, or one for each iteration; where it is learned, its start (default: "
        "that of eval; for --model predictor, 0)",
    )
    canceller: str | None = setting(None, text, "train a calibration behind this trained canceller")
    any_amplifier: bool = setting(
        False, switch, "take a --canceller that was trained for another --amplifier"
    )
    iterations: int = setting(4, count(0, limits.MAX_ITERATIONS), "turbo iterations after pass 0")
    self_iterations: int = setting(
        0,
        count(0, limits.MAX_SELF_ITERATIONS),
        "further runs of the equalizer; for fd-ep, 3 unless given",
    )
    steps: int = setting(2500, count(1, 10**8), "optimizer steps")
    batch_size: int = setting(
        128,
        count(1),
        f"blocks in a step, on each device; for a canceller, {_CANCELLER_BATCH} unless given",
    )
    learning_rate: float = setting(0.01, number(0), "the peak of a cosine schedule")
    clip: float = setting(0.3, number(1e-12), "the largest norm of the gradient")
    block_clip: float = setting(0.7, number(1e-12), "the largest pull of one block on a network")
    variance_weight: float = setting(
        0.01, number(0), "the weight of the match to the measured feedback variance"
    )
    validate_every: int = setting(250, count(1), "steps between validations and checkpoints")
    validation_blocks: int = setting(2048, count(4, 10**7), "blocks in the validation set")
    devices: int = setting(1, count(1, limits.MAX_DEVICES), "processes on this machine")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        if squash(text(values.get("model"))) == "canceller":
            values = {"batch_size": _CANCELLER_BATCH, **values}
        if squash(text(values.get("receiver"))) == "fdep":
            values = {"self_iterations": 3, **values}
        return super().parse(values)

    def __post_init__(self) -> None:
        if sum(snr is not None for snr in (self.esn0, self.ebn0, self.margin)) > 1:
            raise InputError("give only one of --esn0, --ebn0 and --margin")
        if self.model == "canceller":
            refuse_changed(
                self,
                ["block_clip", "variance_weight", "canceller"],
                "does not apply to a canceller",
            )
        if self.receiver in ("list-dfe", "fd-ep") and (
            self.model in ("beta", "predictor") or self.beta
        ):
            raise InputError(
                "--beta and --model beta or predictor apply only to --receiver iv-dfe-ep and "
                "iv-dfe-app"
            )
        if self.receiver in ("list-dfe", "iv-dfe-app"):
            refuse_changed(
                self, ["self_iterations"], "applies only to --receiver iv-dfe-ep and fd-ep"
            )
        if self.model == "beta" and self.beta and not any(self.beta):
            raise InputError("a β of 0 has no gradient and stays; give --model beta a higher start")
        if self.model in ("beta", "full") and max(self.beta or [0]) >= 1:
            raise InputError(f"--model {self.model} learns a β below 1, so --beta must start there")
        if self.survivors and self.receiver != "list-dfe":
            raise InputError("--survivors applies only to --receiver list-dfe")
