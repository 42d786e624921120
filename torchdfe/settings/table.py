"""The settings of `torchdfe table`."""

from dataclasses import dataclass
from typing import Any

from torchdfe.errors import InputError
from torchdfe.settings.base import setting
from torchdfe.settings.eval import SimulationSettings
from torchdfe.settings.groups import MODULATION_HELP, LinkSettings, ReceiverSettings
from torchdfe.settings.values import count, number, several, text

_OF_A_LINK = {*LinkSettings().as_mapping(), *ReceiverSettings().as_mapping(), "receiver"}


def _links(value: Any) -> tuple[dict[str, Any], ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(x, dict) for x in value):
        raise InputError("expected a list in a config, with lines such as `- {channel: awgn}`")
    if unknown := [key for link in value for key in link if key not in _OF_A_LINK]:
        raise InputError(
            f"a link has no key {unknown[0]!r}; it has {', '.join(sorted(_OF_A_LINK))}"
        )
    return tuple(value)


@dataclass(frozen=True, kw_only=True)
class TableSettings(SimulationSettings):
    modulation: str = setting("8psk", text, f"one or more of {MODULATION_HELP}")
    rate: str | None = setting(None, text, "one or more code rates (default: not punctured)")
    links: tuple[dict[str, Any], ...] | None = setting(
        None, _links, "in a config: whole links, each with the keys in which it differs"
    )
    bler: tuple[float, ...] | None = setting(None, several(number()), "one or more target BLERs")
    ber: tuple[float, ...] | None = setting(None, several(number()), "one or more target BERs")
    precision: float = setting(0.1, number(1e-3, 10), "the width of an SNR's 95 % interval, in dB")
    max_blocks: int = setting(1_000_000, count(1), "the most blocks at one SNR")

    def __post_init__(self) -> None:
        if not (self.bler or self.ber):
            raise InputError("give a target as --bler or --ber, such as --bler 0.01")
