"""Turns a network's outputs into bounded departures from analytic settings."""

import math

from torch import Tensor

_MAX_LOG_FACTOR = 2.0


def factor(output: Tensor) -> Tensor:
    """A bounded factor that is 1 at 0."""
    return (_MAX_LOG_FACTOR * (output / _MAX_LOG_FACTOR).tanh()).exp()


def share(output: Tensor, start: float) -> Tensor:
    """A value between 0 and 1 that is `start` at 0."""
    return (output + math.log(start / (1 - start))).sigmoid()


def note(record: dict[str, float] | None, *place: int, **values: float | Tensor) -> None:
    """Put the mean of each learned value into `record`, if there is one."""
    if record is not None:
        for name, value in values.items():
            if isinstance(value, Tensor):
                record[f"{name}/{'.'.join(map(str, place))}"] = value.mean().item()
