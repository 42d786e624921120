"""Turns a network's output into a setting that is valid whatever the output is."""

import math

from torch import Tensor

MAX_LOG_FACTOR = 2.0
FACTOR, SHARE, ECHO = range(3)  # the kinds of setting in `departures`
ECHO_WIDTH = 3.0  # the output at which an echo levels off


def squash(output: Tensor, start: float | None) -> Tensor:
    """Return a share between 0 and 1 that is `start` at 0; or, with None, a factor that is 1."""
    if start is None:
        return (MAX_LOG_FACTOR * (output / MAX_LOG_FACTOR).tanh()).exp()
    return (output + logit(start)).sigmoid()


def logit(share: float) -> float:
    return math.log(share / (1 - share))


def outputs(output: Tensor, *_: object) -> Tensor:
    return output.new_empty(output.shape)
