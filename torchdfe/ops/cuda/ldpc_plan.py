"""Lays an LDPC code's graph out for the kernels, once for each code.

In `ldpc` a thread takes one check of each row of checks. A row's checks share no bit, and have a
slot for each edge. A check with fewer edges, and a thread with no check, fill their slots with a
spare bit of the thread's own, which is sure to be 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchdfe.ops.cuda.launch import SPAN, on_host

_WIDTHS = 32, 64, 128, 256, 512
_WAITING = 128  # the threads whose work a row's wait for its loads and its barrier is worth
_MOST_DEGREES = 128  # their sum, since each is compiled by itself


class Plan(NamedTuple):
    threads: int
    checks: int  #: in the widest row
    degrees: tuple[int, ...]  #: of each row
    starts: Tensor  #: each row's first slot, and the end
    bits: Tensor  #: in each slot, [slots·threads]
    edges: Tensor  #: each slot's place among the messages, or -1
    slots: Tensor  #: the reverse, [E]


def _once(make: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    """Keep the tables that `make` gives while its first argument lives: a CUDA graph needs them."""
    kept = WeakTensorKeyDictionary()

    @functools.wraps(make)
    @torch.inference_mode(False)
    def tables(source: Tensor, *key: Any) -> Any:
        if key not in (made := kept.setdefault(source, {})):
            values = on_host(source)
            found = make(source.numpy(force=True) if values is None else values, *key)
            made[key] = [
                torch.from_numpy(x.astype(np.int32).ravel()).to(source.device)
                if isinstance(x, np.ndarray)
                else x
                for x in found
            ]
        return made[key]

    return tables


@_once
def copies_of(sent: np.ndarray, size: int) -> tuple[Any, ...]:
    """Return the observations' places by bit, where each bit's start, and the most of one."""
    counts = np.bincount(sent, minlength=size)
    return np.argsort(sent, kind="stable"), np.r_[0, counts.cumsum()], int(counts.max())


def _pieces(layers: tuple[int, ...], width: int) -> list[np.ndarray]:
    """Cut the layers into pieces [checks, degree] of the edges' places."""
    pieces, at = [], 0
    for checks, degree in zip(layers[::2], layers[1::2], strict=True):
        layer, at = at + np.arange(checks * degree).reshape(checks, degree), at + checks * degree
        pieces += np.split(layer, range(width, checks, width))
    return pieces


@_once
def spans_of(_edges: np.ndarray, layers: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the first edge, the checks and the degree of each SPAN checks, and their number."""
    pieces = _pieces(layers, SPAN.value)
    return np.array([[x[0, 0], *x.shape] for x in pieces]), len(pieces)


def _widened(row: np.ndarray, degree: int, checks: int = 0) -> np.ndarray:
    return np.pad(
        row, [(0, max(checks - len(row), 0)), (0, degree - row.shape[1])], constant_values=-1
    )


def _rows(bits: np.ndarray, layers: tuple[int, ...], width: int) -> list[np.ndarray]:
    """Join neighbouring pieces that share no bit. That leaves every result as it is."""
    first, *pieces = _pieces(layers, width)
    rows = [first]
    for piece in pieces:
        last = rows[-1]
        if (
            len(last) + len(piece) <= width
            and not np.isin(bits[piece], bits[last[last >= 0]]).any()
        ):
            degree = max(piece.shape[1], last.shape[1])
            piece = np.vstack([_widened(rows.pop(), degree), _widened(piece, degree)])
        rows.append(piece)
    return rows


@_once
def plan_for(bits: np.ndarray, layers: tuple[int, ...], size: int) -> Plan:
    options = {width: _rows(bits, layers, width) for width in _WIDTHS}
    threads = min(_WIDTHS, key=lambda x: (x + _WAITING) * sum(row.shape[1] for row in options[x]))
    rows, step = options[threads], 1
    degrees = np.array([row.shape[1] for row in rows])
    while np.unique(degrees).sum() > _MOST_DEGREES:
        step *= 2
        degrees += -degrees % step
    table = np.hstack([_widened(*pair, threads) for pair in zip(rows, degrees, strict=True)]).T
    filled = np.where(table < 0, size + np.arange(threads), bits[table])
    tables: Any = np.r_[0, degrees.cumsum()], filled, table, table.argsort(None)[-len(bits) :]
    return Plan(threads, max(map(len, rows)), tuple(degrees.tolist()), *tables)
