"""Opens the samples or the sent symbols of a capture, whatever their format."""

import logging
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdfe.errors import InputError, wrong_type
from torchdfe.io.arrays import SUFFIXES, read_array, split_variable
from torchdfe.io.column_names import find_columns, roles, without_unit, words
from torchdfe.io.formats import is_scope_file, is_text, refuse_known_format
from torchdfe.io.long_tables import Columns, read_columns
from torchdfe.io.recordings.recording import Recording, files_of, open_recording
from torchdfe.io.scope_files import read_scope_file
from torchdfe.io.text import naming

SAMPLE_NAMES = ("samples", "y", "rx", "iq", "rxsamples", "rx_samples", "received")
SENT_NAMES = ("sent", "x", "tx", "symbols", "txsymbols", "tx_symbols")
_MAX_VALUES = 1 << 28
_MAX_COLUMNS = 16
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}

log = logging.getLogger("torchdfe")


def open_values(
    source: Any, what: str, is_complex: bool = True, sample_format: str | None = None, bits: int = 0
) -> Recording:
    """Open a file or an array. `what` is "samples" or "sent".

    Two channels of an oscilloscope are taken as I and Q only where the signal `is_complex`. As many
    columns of zeros and ones as a symbol has `bits` are read row by row.
    """
    path, selector = Path(what), None
    if isinstance(source, str | os.PathLike):
        path, selector = split_variable(os.fspath(source))
        if not path.is_file() and len(files_of(path)) == 1:
            raise InputError(f"there is no file {path}")
    suffix = path.suffix.lower()
    if not isinstance(source, str | os.PathLike):
        table = _columns_of(path, _as_array(source, what))
    elif sample_format or len(files_of(path)) > 1:
        return open_recording(os.fspath(source), sample_format)
    elif suffix in SUFFIXES or _is_octave(path):
        parts = re.fullmatch(r"(.*?)(?:(?:^|:)([0-9]+(?:,[0-9]+)?))?", selector or "")
        variable, selector = parts.groups() if parts else (selector, None)
        usual = SAMPLE_NAMES if what == "samples" else SENT_NAMES
        limit = np.inf if suffix == ".npy" else _MAX_VALUES
        array = read_array(path, variable or None, usual, limit)
        if isinstance(array, np.memmap) and array.squeeze().ndim == 1:
            return open_recording(str(path))  # which keeps none of it in memory
        path = Path(f"{path}:{variable}") if variable else path
        table = _columns_of(path, array)
    elif is_scope_file(path):
        table = read_scope_file(path)
    elif is_text(path):
        refuse_known_format(path)
        table = read_columns(path)
    else:
        return open_recording(os.fspath(source))
    return _picked(path, table, selector, is_complex, bits)


def _as_array(source: Any, what: str) -> np.ndarray:
    if isinstance(source, torch.Tensor):
        source = source.detach().cpu().resolve_conj()
        source = source.float() if source.dtype == torch.bfloat16 else source
    try:
        array = np.asarray(source)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise wrong_type(what, "a file or a vector of numbers", source)
    return array


def _is_octave(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.search(rb"(?m)^# name: .*\n# type: ", file.read(4096)))


def _columns_of(path: Path, array: np.ndarray) -> Columns:
    matrix = np.atleast_2d(array.squeeze())
    if matrix.ndim > 2 or min(matrix.shape) > _MAX_COLUMNS or not matrix.size:
        raise InputError(f"{path} has shape {list(array.shape)}; expected a vector")
    return Columns.unnamed(list(matrix if len(matrix) <= matrix.shape[1] else matrix.T))


def _picked(
    path: Path, table: Columns, selector: str | None, is_complex: bool, bits: int
) -> Recording:
    every = list(table.columns)
    with naming(path):
        picked = find_columns(table.names, selector) if selector else []
    if empty := [at for at in picked if at not in every]:
        raise InputError(f"{path}: column {_name(table, empty[0])} holds no numbers")
    axes = [at for at in every if (len(every) > 1 or table.line) and _is_axis(table, at)]
    rates = [_sample_rate(path, table, at) for at in axes if at not in picked[-1:]]
    picked = [at for at in picked if at not in axes] or picked
    left = picked or [at for at in every if at not in axes]
    if len(left) == bits > 1 and all(np.isin(table.columns[at], (0, 1)).all() for at in left):
        return Recording.of(path, np.stack(_even(table, left), 1).ravel())
    kept = picked or _value_columns(path, table, left, is_complex)
    if len(kept) > 2 or (len(kept) == 2 and any(np.iscomplexobj(table.columns[x]) for x in kept)):
        raise InputError(f"{path}: pick one column, or two real ones as I and Q")
    if len(every) > 1 or table.line:
        shown = " and ".join(_name(table, at) for at in kept) + " as I and Q" * (len(kept) == 2)
        log.info("%s: took column %s", path, shown + f", from line {table.line}" * bool(table.line))
    parts = _even(table, kept)

    def read(start: int, count: int) -> np.ndarray:
        real, *imaginary = (part[start : start + count] for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    return Recording(path, len(parts[0]), read, False, next(filter(None, rates), table.sample_rate))


def _even(table: Columns, places: list[int]) -> list[np.ndarray]:
    size = min(len(table.columns[at]) for at in places)
    return [table.columns[at][:size] for at in places]


def _value_columns(path: Path, table: Columns, left: list[int], is_complex: bool) -> list[int]:
    left = [at for at in left if (table.columns[at] != table.columns[at][0]).any()] or left[-1:]
    if not left:
        raise InputError(f"{path} holds only times or indices, and no values")
    kinds = roles([table.names[at] for at in left])
    if kinds.count("real") == kinds.count("imaginary") == 1:
        return [left[kinds.index("real")], left[kinds.index("imaginary")]]
    is_named = any(table.names[at] for at in left)
    is_pair = len(left) == 2 and "polar" not in kinds and (is_complex or not is_named)
    if len(left) == 1 or (is_pair and not any(np.iscomplexobj(table.columns[x]) for x in left)):
        return left
    first, second = (_pick(table, at) for at in left[:2])
    raise InputError(
        f"{path} has the columns {', '.join(_name(table, at) for at in left)}; pick one, as in "
        f"{path}:{first}, or I and Q, as in {path}:{first},{second}"
    )


def _name(table: Columns, at: int) -> str:
    return f"{at + 1}" + f" ({table.names[at][:40]})" * bool(table.names[at])


def _pick(table: Columns, at: int) -> str:
    """Return what picks a column: its number, unless the header has numbers for names."""
    name = without_unit(table.names[at])
    return name if name.isdigit() else str(at + 1)


def _is_axis(table: Columns, at: int) -> bool:
    """Whether a column holds times or row numbers: it says so, or it only rises."""
    column = table.columns[at].real
    column = column[~np.isnan(column)] if np.isfinite(column).any() else column
    rises = column[-1] > column[0] and (column[1:] >= column[:-1]).mean() > 0.99
    is_first_time = at == min(table.columns) and {"time", "t", "zeit"} & {*words(table.names[at])}
    return bool(is_first_time or (rises and len(np.unique(column[:: len(column) // 64 + 1])) > 4))


def _sample_rate(path: Path, table: Columns, at: int) -> float | None:
    """Return the rate of a column of times, which may be rounded; None for row numbers."""
    times = table.columns[at].real.astype(np.float64, copy=False)
    if np.isnan(times).any():
        known = np.flatnonzero(~np.isnan(times))
        times = np.interp(np.arange(len(times)), known, times[known])
    if times[-1] == times[0]:  # rounded to nothing
        return None
    steps, step = np.diff(times), (times[-1] - times[0]) / (len(times) - 1)
    is_odd = np.abs(steps - step) > 0.5 * step
    # Rounding makes many steps odd, and some of them short. Lost rows make a few long ones.
    is_rounded = (steps >= 0).all() and (is_odd.mean() > 0.01 or (steps < 0.5 * step).any())
    every = len(times) // 4096 + 1
    astray = np.abs(times[::every] - times[0] - step * np.arange(0, len(times), every)).max()
    usual = np.quantile(steps[steps > 0], 0.99) if step > 0 else 0
    if (is_odd.any() and not is_rounded) or astray > 1.5 * usual:
        row = int(np.abs(steps - step).argmax())
        raise InputError(
            f"{path}: column {_name(table, at)} does not rise in even steps: it goes from "
            f"{times[row]:.9g} to {times[row + 1]:.9g} after {row + 1:,} rows, and the mean step "
            f"is {step:.4g}. Cut the capture at a gap, or resample it evenly"
        )
    said = [x for x in words(table.names[at]) if x in _SECONDS]
    if step == 1 and not said:
        return None
    return float(1 / step / (_SECONDS[said[0]] if said else 1))
