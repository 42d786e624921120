"""Times contenders side by side, after checking that they agree."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from torchdfe.errors import RunError

_MAX_ROUNDS = 200
_ROUNDS = 8


class Measurement(NamedTuple):
    """`ratio` is `reference / value`: above 1, the subject takes less."""

    work: str
    subject: str
    against: str
    value: float
    reference: float
    unit: str = "s"
    bits: int = 0  #: of information, where a rate says more than a time

    @property
    def ratio(self) -> float:
        return self.reference / self.value


def _timed(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(
    calls: Mapping[str, Callable[[], Any]],
    seconds: float,
    check: Callable[[Any, Any], bool] | None = None,
) -> dict[str, float]:
    """Return each call's median time, from about `seconds` of runs after a warm-up.

    The calls take turns, so that a noisy spell hits them all. `check` compares each warm-up's
    output with the first one's.
    """
    (first, expected), *others = ((name, call()) for name, call in calls.items())
    for name, found in others if check else []:
        if not check(found, expected):  # type: ignore[misc]
            raise RunError(f"{name} and {first} give different outputs, so they are not timed")
    del expected, others
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1, _ROUNDS + 1):
        for name, call in calls.items():
            own = times[name]
            while not own or (
                sum(own) < seconds * turn / _ROUNDS and len(own) < _MAX_ROUNDS * turn / _ROUNDS
            ):
                own.append(_timed(call))
    return {name: statistics.median(values) for name, values in times.items()}


def agree(found: Any, expected: Any) -> bool:
    """Whether tensors, or tuples of them, agree as float32 results do.

    A few in a thousand may differ, because the feedback loop amplifies rounding in a block
    whose errors run away.
    """
    if isinstance(found, tuple | list):
        return all(agree(a, b) for a, b in zip(found, expected, strict=True))
    close = torch.isclose(found, expected, rtol=1e-3, atol=1e-3 * float(expected.abs().mean()))
    return found.shape == expected.shape and float(close.float().mean()) > 0.995
