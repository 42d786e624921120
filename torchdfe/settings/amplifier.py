"""The value of `--amplifier`."""

from typing import Any

from torchdfe.errors import InputError, choose
from torchdfe.io.text import plain
from torchdfe.settings.values import number, text, words

#: The lowest and highest value of each number that a model takes.
RANGES = {"back_off_db": (-30.0, 100.0), "smoothness": (0.1, 1000.0)}
AMPLIFIERS = {"saleh": ("back_off_db",), "rapp": ("back_off_db", "smoothness")}
AMPLIFIER_HELP = "saleh:BACK_OFF_DB or rapp:BACK_OFF_DB,P"


def parse_amplifier(value: Any) -> tuple[str, list[float]]:
    """Return the model's name and its numbers."""
    head, _, tail = plain(text(value)).partition(":")
    name, given = choose("amplifier", head, AMPLIFIERS), words(tail) if tail.strip() else ()
    if len(given) != len(AMPLIFIERS[name]):
        raise InputError(f"expected {AMPLIFIER_HELP}, as in saleh:3; got {text(value)!r}")
    return name, [number(*RANGES[key])(x) for key, x in zip(AMPLIFIERS[name], given, strict=True)]


def amplifier(value: Any) -> str | None:
    """Give an amplifier one spelling, so that a run folder knows it again.

    >>> amplifier("Rapp: 3.0, 2")
    'rapp:3,2'
    """
    if text(value).lower() == "none":
        return None
    name, numbers = parse_amplifier(value)
    return f"{name}:" + ",".join(f"{x + 0.0:.12g}" for x in numbers)
