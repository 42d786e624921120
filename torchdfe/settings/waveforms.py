"""What `--waveform` changes among a command's other settings."""

from collections.abc import Iterable, Mapping
from typing import Any

from torchdfe.errors import InputError
from torchdfe.settings.base import Settings, flag

SURVIVORS = 8
WAVEFORM_HELP = (
    "mil-110a:RATE-short or -long (150 to 2400); mil-110c:RATE-us, -vs, -s, -m, -l or -vl (3200 to "
    "9600)"
)
_DEFAULTS = {"receiver": f"list-dfe:survivors={SURVIVORS}", "early_stop": True}


def with_defaults(values: Mapping[str, Any], **more: Any) -> Mapping[str, Any]:
    """A waveform has its own default receiver."""
    if not values.get("waveform"):
        return values
    own = {"receiver": "list-dfe"} if values.get("survivors") else {}
    return {**_DEFAULTS, **own, **more, **values}


def refuse_changed(settings: Settings, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(settings, name) != getattr(type(settings), name):
            raise InputError(f"{flag(name)} {reason}")
