"""Puncturing patterns: a row for each generator, a column for each trellis step."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdfe.codes.convolutional_code import ConvolutionalCode
from torchdfe.codes.distance import bit_error_spectrum, has_silent_ring, is_catastrophic
from torchdfe.errors import InputError

Pattern = str | Sequence[Sequence[int]]

#: For two generators, unless it makes their code catastrophic.
RATES = {"1/2": "1;1", "2/3": "11;01", "3/4": "110;101", "5/6": "10001;01111"}
#: After a rate, it asks for the pattern in `RATES` even so, which files of version 1 rest on.
VERSION_1 = "-v1"
# The rows of IEEE 802.11 and DVB-S, by generator.
_STANDARD = {
    "2/3": {0o133: "11", 0o171: "10"},
    "3/4": {0o133: "110", 0o171: "101"},
    "5/6": {0o133: "11010", 0o171: "10101"},
}


def puncturing_pattern(
    code: ConvolutionalCode, rate: str | None, puncture: Pattern | None
) -> Tensor:
    """Return the bits kept in one period, as booleans [steps, outputs]."""
    if rate is not None and puncture is not None:
        raise InputError("give rate or puncture, not both")
    pattern = _of_rate(code, rate) if puncture is None else _parse(puncture, len(code.generators))
    return torch.tensor(pattern)


def former_rate(code: object, rate: str | None) -> str | None:
    """Return the name of what `rate` meant in version 1, if that is another pattern."""
    name = _name(rate)
    if not isinstance(code, ConvolutionalCode) or len(code.generators) != 2 or name not in RATES:
        return None
    return None if np.array_equal(_of_rate(code, name), _parse(RATES[name])) else name + VERSION_1


def check_pattern(
    code: ConvolutionalCode, pattern: Tensor, steps: int, rate: str | None = None
) -> None:
    """Warn of a pattern that ruins a sound code. With tail-biting, refuse it."""
    kept, name = pattern.numpy(), _name(rate)
    if code.is_catastrophic or kept.all():
        return
    how = f" punctured as {';'.join(''.join(map(str, row)) for row in kept.T.astype(int))}"
    is_stored = name.endswith(VERSION_1)  # and what was stored must open
    if is_catastrophic(code.linear_branches, kept):
        cure = "Use another pattern"
        if is_stored:
            cure = f"Rate {name} is for what version 1 stored; use {name.removesuffix(VERSION_1)}"
        code.report_catastrophe(how, cure, tolerate=is_stored)
    elif code.termination == "tail-biting" and has_silent_ring(code.linear_branches, kept, steps):
        code.report_catastrophe(
            f"{how}, in words of {steps} bits,", "Use another length", tolerate=rate is not None
        )


def _name(rate: str | None) -> str:
    return str(rate).replace(" ", "")


def _parse(puncture: Pattern, outputs: int = 2) -> np.ndarray:
    try:
        if isinstance(puncture, str):
            rows = [re.sub(r"[\s,\[\]]", "", row) for row in re.split(r";|\]\s*,", puncture)]
        else:
            rows = ["".join(str(int(bit)) for bit in row) for row in puncture]
    except (TypeError, ValueError):
        rows = []
    if len(rows) != outputs or not all(re.fullmatch(f"[01]{{{len(rows[0])}}}", r) for r in rows):
        raise InputError(
            f"puncture must be {outputs} rows of 0 and 1, one for each generator and all of one "
            f"length, such as '1 1; 0 1'; got {puncture!r}"
        )
    pattern = np.array([[bit == "1" for bit in row] for row in rows]).T
    if not pattern.size or pattern.sum() < len(pattern):
        raise InputError(f"puncture {puncture!r} keeps under one bit a step: the rate is above 1")
    return pattern


def _of_rate(code: ConvolutionalCode, rate: str | None) -> np.ndarray:
    outputs, name = len(code.generators), _name(rate)
    if rate is None or name == f"1/{outputs}":
        return np.ones((1, outputs), bool)
    if outputs == 2 and name.endswith(VERSION_1) and name.removesuffix(VERSION_1) in RATES:
        return _parse(RATES[name.removesuffix(VERSION_1)])
    if name not in RATES:
        offered = dict.fromkeys([f"1/{outputs}", *RATES])
        raise InputError(
            f"rate {rate!r} has no pattern for {outputs} generators. Choose from "
            f"{', '.join(offered)}, or give a pattern as puncture."
        )
    usual = np.pad(_parse(RATES[name]), ((0, 0), (0, outputs - 2)))
    if outputs == 2 and not is_catastrophic(code.linear_branches, usual):
        return usual
    if not code.recursive and sorted(code.generators) == [0o133, 0o171]:
        return _parse(";".join(_STANDARD[name][generator] for generator in code.generators))
    best = _best(tuple(map(tuple, code.linear_branches.tolist())), len(usual))
    return usual if best is None else best


@functools.lru_cache(64)
def _best(rows: tuple[tuple[int, ...], ...], period: int) -> np.ndarray | None:
    """Find the largest free distance, then the fewest wrong bits at it, at the next, and so on.

    Stored results rest on this choice, ties included, so it must never change.
    """
    branches = np.array(rows)
    size = len(branches).bit_length() + 4  # past any free distance at rate 1/2 or more
    patterns = list(_candidates(branches.shape[1] - 1, period))
    spectra = [bit_error_spectrum(branches, x, size) for x in patterns]
    ranked = [(x, at) for at, x in enumerate(spectra) if x is not None and not x[0]]
    if ranked:
        return patterns[min(ranked)[1]]
    return next((x for x in patterns if not is_catastrophic(branches, x)), None)


def _candidates(outputs: int, period: int) -> Iterator[np.ndarray]:
    """Yield the patterns that send period + 1 bits of two generators, but for their shifts."""
    for pair in itertools.combinations(range(outputs), 2):
        for places in itertools.combinations(range(2 * period), period + 1):
            shifts = (sorted((x + 2 * n) % (2 * period) for x in places) for n in range(period))
            if list(places) == min(shifts):
                pattern = np.zeros((period, outputs), bool)
                pattern[:, pair] = np.isin(range(2 * period), places).reshape(period, 2)
                yield pattern


def kept_bits(pattern: Tensor, capacity: int) -> Tensor:
    """Return the kept bits [T, outputs] of the longest trellis that sends at most `capacity`."""
    kept = pattern.repeat(capacity // int(pattern.sum()) + 1, 1)
    return kept[kept.sum(1).cumsum(0) <= capacity]


def stored_fit(
    code: ConvolutionalCode, rate: str | None, index: Tensor, capacity: int
) -> Tensor | None:
    """If `rate` has had two patterns, return `kept_bits` of the one that a stored `index` sends."""
    name = _name(rate).removesuffix(VERSION_1)
    former = former_rate(code, name)
    for one in (name, former) if former else ():
        pattern = puncturing_pattern(code, one, None)
        kept = kept_bits(pattern, capacity)
        sent = kept.flatten().nonzero()[:, 0]
        padded = pad(sent, (0, capacity - len(sent)), value=kept.numel())
        if torch.equal(index.cpu().double().round().long().sort().values, padded):
            check_pattern(code, pattern, len(kept), one)
            return kept
    return None
