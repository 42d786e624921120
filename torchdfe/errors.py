"""The error for a user's mistake, and checks of plain Python values that raise it."""

import difflib
import numbers
import re
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the cure."""


class RunError(RuntimeError):
    """A run that cannot go on, through no fault of its input."""


def squash(name: str) -> str:
    """Drop case and separators, so that `16-QAM` equals `16qam`."""
    return re.sub(r"[\s_-]", "", name).lower()


def choose(what: str, name: object, choices: Iterable[str]) -> str:
    """Return the choice that `name` spells, whatever its case and separators."""
    known = {squash(choice): choice for choice in choices}
    key = squash(str(name))
    if key in known:
        return known[key]
    close = difflib.get_close_matches(key, known, n=1)
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    raise InputError(f"unknown {what} {name!r}.{hint} Choose from: {', '.join(known.values())}.")


def check_count(what: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise InputError(f"{what} must be a whole number, got {value!r}")
    count = int(value)
    if count < low:
        raise InputError(f"{what} must be at least {low}, got {count}")
    if high is not None and count > high:
        raise InputError(f"{what} is {count:,}, past the limit of {high:,}")
    return count


def check_number(what: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float, if it is a number from `low` to `high`."""
    if not (isinstance(value, numbers.Real) and low <= float(value) <= high):
        raise wrong_type(what, f"a number from {low:g} to {high:g}", value)
    return float(value)


def wrong_type(what: str, expected: str, value: object) -> InputError:
    shown = " ".join(repr(value).split())
    return InputError(f"{what} must be {expected}, got {shown if len(shown) < 60 else type(value)}")


def printable(text: str) -> str:
    """Spell out control characters, so that a user's text cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
