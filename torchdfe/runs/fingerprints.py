"""Tells whether the values behind a stored run are still the same, on any machine.

Processors round square roots and sines differently, so a hash of computed values fits only the
machine that made it.
"""

import hashlib
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

_ROUNDING = 1e-9
_SEARCH_SECONDS = 5


def digest(module: nn.Module) -> str:
    """Hash a module's values, bit for bit."""
    sha = hashlib.sha256()
    for value in module.state_dict().values():
        sha.update(value.detach().cpu().contiguous().view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()[:16]


def fingerprint(*modules: nn.Module | None) -> list[float]:
    """Return two weighted sums of the modules' values, which a change moves and rounding hardly."""
    tensors = [x for one in modules if one is not None for x in one.state_dict().values()]
    values = np.concatenate([[], *(x.cpu().numpy().ravel() for x in tensors)])
    # Each size has its own weights, so that taps of 0 count too. NumPy has frozen this stream.
    weights = np.random.RandomState(len(values))
    return [float((values * weights.uniform(-1, 1, len(values))).sum()) for _ in range(2)]


def is_same(found: Sequence[float], stored: Any) -> bool:
    is_like = isinstance(stored, list) and [*map(type, stored)] == [float] * len(found)
    return is_like and np.allclose(found, stored, 1e-12, _ROUNDING)


def digests_elsewhere(build: Callable[[], nn.Module]) -> Iterator[str]:
    """Yield the digests that other processors would give to what `build` returns.

    Older runs have only a digest. About one in a hundred of the roots, sines and exponentials
    behind it is a place off, so this tries none, each one, and then each pair for a few seconds.
    """
    yield (own := _Rounding({})).digest(build)
    moves = [(value, towards) for value in own.seen - {0, 1} for towards in (0, math.inf)]
    end = time.monotonic() + _SEARCH_SECONDS
    for count in (1, 2):
        for chosen in itertools.combinations(moves, count):
            if time.monotonic() > end:
                return
            yield _Rounding(dict(chosen)).digest(build)


class _Rounding(TorchFunctionMode):
    """Moves the inexact results of given sizes by one place, and notes all such sizes."""

    def __init__(self, moves: dict[float, float]) -> None:
        super().__init__()
        self.moves, self.seen = moves, set[float]()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if getattr(function, "__name__", "") in ("sqrt", "exp", "sin", "cos", "sinc", "polar"):
            values = (torch.view_as_real(result) if result.is_complex() else result).numpy()
            self.seen.update(np.abs(values).ravel().tolist())
            for size, towards in self.moves.items():
                values[values == size] = math.nextafter(size, towards)
                values[values == -size] = -math.nextafter(size, towards)
        return result

    def digest(self, build: Callable[[], nn.Module]) -> str:
        log = logging.getLogger("torchdfe")
        was_disabled, log.disabled = log.disabled, True  # it has said once what a file holds
        try:
            with self:
                return digest(build())
        finally:
            log.disabled = was_disabled
