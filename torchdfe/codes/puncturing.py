"""Puncturing patterns: a row for each generator, a column for each trellis step."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdfe.errors import InputError

Pattern = str | Sequence[Sequence[int]]

RATES = {"1/2": "1;1", "2/3": "11;01", "3/4": "110;101", "5/6": "10001;01111"}


def puncturing_pattern(outputs: int, rate: str | None, puncture: Pattern | None) -> Tensor:
    """Return the bits kept in one period, as booleans [steps, outputs]."""
    if rate is not None and puncture is not None:
        raise InputError("give rate or puncture, not both")
    if puncture is None:
        puncture = _of_rate(outputs, rate)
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
    pattern = torch.tensor([[bit == "1" for bit in row] for row in rows]).T
    if not pattern.numel() or pattern.sum() < len(pattern):
        raise InputError(f"puncture {puncture!r} keeps under one bit a step: the rate is above 1")
    return pattern


def _of_rate(outputs: int, rate: str | None) -> str:
    offered = RATES if outputs == 2 else {f"1/{outputs}": ";".join("1" * outputs)}
    name = f"1/{outputs}" if rate is None else str(rate).replace(" ", "")
    if name not in offered:
        raise InputError(
            f"rate {rate!r} has no pattern for {outputs} generators. Choose from "
            f"{', '.join(offered)}, or give a pattern as puncture."
        )
    return offered[name]


def kept_bits(pattern: Tensor, capacity: int) -> Tensor:
    """Return the kept bits [T, outputs] of the longest trellis that sends at most `capacity`."""
    kept = pattern.repeat(capacity // int(pattern.sum()) + 1, 1)
    return kept[kept.sum(1).cumsum(0) <= capacity]
