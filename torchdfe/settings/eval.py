"""The settings of `torchdfe eval`."""

from dataclasses import dataclass

from torchdfe import limits
from torchdfe.settings.base import setting
from torchdfe.settings.entries import entries
from torchdfe.settings.groups import LinkSettings, ReceiverSettings, RunSettings, SweepSettings
from torchdfe.settings.receivers import RECEIVER_HELP
from torchdfe.settings.values import count, number


@dataclass(frozen=True, kw_only=True)
class EvalSettings(RunSettings, ReceiverSettings, SweepSettings, LinkSettings):
    receiver: tuple[str, ...] = setting(("iv-dfe-ep",), entries, RECEIVER_HELP)
    max_blocks: int = setting(20_000, count(1), "a point ends after this many blocks")
    target_errors: int = setting(
        200, count(0), "or after this many block errors in the last iteration; 0 for never"
    )
    min_ber: float = setting(0.0, number(0, 1), "a receiver's sweep ends once its BER is lower")
    batch_size: int | None = setting(None, count(1), "blocks in a batch (default: chosen to fit)")
    devices: int = setting(1, count(1, limits.MAX_DEVICES), "processes on this machine")
