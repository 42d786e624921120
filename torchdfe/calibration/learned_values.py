"""Turns a network's outputs into settings that are valid whatever those outputs are."""

import math

from torch import Tensor

_MAX_LOG_FACTOR, _MAX_ECHO, _ECHO_WIDTH = 2.0, 0.6, 3.0


def as_factor(output: Tensor) -> Tensor:
    """A bounded factor that is 1 at 0."""
    return (_MAX_LOG_FACTOR * (output / _MAX_LOG_FACTOR).tanh()).exp()


def as_share(output: Tensor, start: float) -> Tensor:
    """A share between 0 and 1 that is `start` at 0."""
    return (output + math.log(start / (1 - start))).sigmoid()


def as_echo(output: Tensor) -> Tensor:
    """The share of an equalizer's last LLRs that it adds to its priors; 0 at 0."""
    return _MAX_ECHO * (output / _ECHO_WIDTH).tanh()


def note(record: dict[str, float] | None, *place: int, **values: float | Tensor) -> None:
    """Put the mean of each learned value into `record`, if there is one."""
    if record is not None:
        for name, value in values.items():
            if isinstance(value, Tensor):
                record[f"{name}/{'.'.join(map(str, place))}"] = value.mean().item()
