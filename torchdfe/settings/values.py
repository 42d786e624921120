"""Readers of a setting's value. YAML arrives as text too, so `12:18:1` is never base 60."""

import math
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any, TypeVar

from torchdfe.errors import InputError, check_count, choose
from torchdfe.io.text import plain
from torchdfe.limits import MAX_SNR_DB, MAX_SWEEP_POINTS

Value = TypeVar("Value")


def text(value: Any) -> str:
    """Return one line of text; a list becomes `a,b` and a list of lists `a,b;c,d`."""
    if isinstance(value, dict):
        raise InputError(f"expected a value or a list, got the mapping {value!r}")
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, list | tuple) for item in value)
        return (";" if nested else ",").join(map(text, value))
    return str(value).strip()


def words(value: Any) -> tuple[str, ...]:
    found = tuple(re.findall(r"[^\s,;\[\]]+", plain(text(value))))
    if not found:
        raise InputError("expected at least one value")
    return found


def paths(value: Any) -> tuple[str, ...]:
    """Read one path or a list of them, whatever characters they hold."""
    return tuple(map(text, value if isinstance(value, list | tuple) else [value]))


def names(value: Any) -> tuple[str, ...]:
    """Read a list, or text with commas between its items; or semicolons, if an item has commas."""
    line = value if isinstance(value, str) else ""
    return paths(line.split(";" if ";" in line else ",") if line else value)


def _decimal(value: Any) -> Decimal:
    try:
        parsed = Decimal(plain(text(value)))
    except InvalidOperation:
        parsed = Decimal("nan")
    if not parsed.is_finite() or not math.isfinite(parsed):
        raise InputError(f"expected a finite number, got {text(value)!r}")
    return parsed


def _refuse_grouping(value: Any) -> None:
    """In much of the world `10.000` is ten thousand, and no program prints ten that way."""
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{2}0", spelled := plain(text(value))):
        small, large = f"{float(spelled):g}", spelled.replace(".", "")
        raise InputError(f"{spelled} may be {small} or {large}; write one of those")


def number(low: float = -math.inf, high: float = math.inf) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        parsed = float(_decimal(value))
        if 1000 < high < math.inf:  # rates and frequencies
            _refuse_grouping(value)
        if not low <= parsed <= high:
            bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"expected a number that is {bounds}, got {text(value)}")
        return parsed

    return read


def count(low: int, high: int = 2**62) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        parsed = _decimal(value)
        if parsed != parsed.to_integral_value():
            raise InputError(f"expected a whole number, got {text(value)}")
        _refuse_grouping(value)
        return check_count("the value", int(parsed), low, high)

    return read


def several(read: Callable[[Any], Value]) -> Callable[[Any], tuple[Value, ...]]:
    return lambda value: tuple(map(read, words(value)))


def one_of(*choices: str) -> Callable[[Any], str]:
    return lambda value: choose("value", text(value), choices)


def switch(value: Any) -> bool:
    on, off = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
    return choose("value", text(value), on + off) in on


decibels = number(-MAX_SNR_DB, MAX_SNR_DB)


def sweep(value: Any) -> tuple[float, ...]:
    """Read dB values: one, a list, or `start:stop:step` with the stop included.

    >>> sweep("-1:0:0.5, 3")
    (-1.0, -0.5, 0.0, 3.0)
    """
    points: list[float] = []
    for item in words(re.sub(r"\s*:\s*", ":", text(value))):
        parts = [_decimal(part) for part in item.split(":")]
        if len(parts) > 3:
            raise InputError(f"expected start:stop:step, got {item}")
        start, stop = parts[0], parts[min(1, len(parts) - 1)]
        step = parts[2] if len(parts) == 3 else Decimal(1)
        if not float(step) or (stop - start) / step < 0 or 0 < abs(stop - start) < abs(step):
            raise InputError(f"{item} never reaches its stop; the order is start:stop:step")
        length = int((stop - start) / step + Decimal("1e-9")) + 1
        check_count("the number of points", len(points) + length, 1, MAX_SWEEP_POINTS)
        points += [decibels(start + i * step) + 0.0 for i in range(length)]
    return tuple(sorted(set(points)))


def interval(value: Any) -> tuple[float, float]:
    """Read `low:high` in dB, or one value."""
    ends = [decibels(part) for part in words(text(value).replace(":", ","))]
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise InputError(f"expected low:high, got {text(value)}")
    return ends[0], ends[-1]
