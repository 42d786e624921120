"""Channel and constellation files."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError, check_count
from torchdfe.io.arrays import is_array_file, is_iq, read_array, split_variable
from torchdfe.io.formats import read_numbers_text
from torchdfe.io.labels import counts, is_axis, label_order
from torchdfe.io.text import naming
from torchdfe.io.text_vectors import parse_vectors
from torchdfe.io.window import strongest_window
from torchdfe.limits import MAX_ARRAY_VALUES, MAX_LONG_TAPS, MAX_TAPS

log = logging.getLogger("torchdfe")


def read_taps(path: str | os.PathLike[str]) -> np.ndarray:
    """Read complex taps [L], or a channel to a row [C, L], from `.npy`, `.npz`, `.mat` or text.

    `file.mat:name` picks an array, and `file.csv:re,im` columns. A last `:strongest=64` keeps the
    64 taps in a row that hold the most energy. The taps are not scaled.
    """
    taps = load_taps(os.fspath(path))
    if taps.shape[-1] > MAX_LONG_TAPS:
        log.warning("%s", too_long(taps, os.fspath(path)))
    return taps


def load_taps(spec: str) -> np.ndarray:
    """`read_taps`, for a caller that deals with a long response itself."""
    path, selector = split_variable(spec)
    window = re.fullmatch(r"(?:(.*):)?strongest *=(.*)", selector or "", re.IGNORECASE)
    usual = ("h", "taps", "channel", "channels", "cir")
    taps = _read(path, window[1] if window else selector, usual)
    if not window:
        return taps
    if not re.fullmatch(r" *[0-9]{1,9}", window[2]):
        raise InputError(f"give the window its number of taps, as in {path}:strongest=64")
    kept = strongest_window(taps, check_count("strongest", int(window[2]), 1, MAX_ARRAY_VALUES))
    if kept.taps.shape != taps.shape:
        log.warning("%s: kept %s of %d, and lost %s", path, kept.place, taps.shape[-1], kept.loss)
    return kept.taps


def too_long(taps: np.ndarray, spec: str) -> str:
    """Offer the strongest window of a response that is too long for a receiver."""
    spec = re.sub(r"(?i):strongest *=[^:]*$", "", spec)
    return (
        f"{spec} has {taps.shape[-1]:,} taps, past the limit of {MAX_TAPS}; for up to "
        f"{MAX_LONG_TAPS:,}, use fd-ep. "
        f"{spec}:strongest={MAX_TAPS} keeps the strongest window, and loses "
        f"{strongest_window(taps, MAX_TAPS).loss}"
    )


def read_points(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a constellation's complex points [M], in the order of their labels."""
    points = _read(*split_variable(os.fspath(path)), ("points", "constellation", "symbols"), True)
    if points.ndim != 1:
        raise InputError(f"{path} holds {list(points.shape)} values, but points are one vector")
    return points


def describe(values: np.ndarray, noun: str) -> str:
    """Say what was read: `12 complex taps`."""
    count, kind = values.shape[-1], "complex" if values.imag.any() else "real"
    vector = f"{count} {kind} {noun}{'' if count == 1 else 's'}"
    return vector if values.ndim == 1 else f"{len(values)} channels of {vector}"


def _read(
    path: Path, selector: str | None, usual: Sequence[str], points: bool = False
) -> np.ndarray:
    if not is_array_file(path):
        text = read_numbers_text(path)
        with naming(path):
            return parse_vectors(text, selector, points, str(path))

    array = np.atleast_1d(read_array(path, selector, usual).squeeze())
    if array.ndim > 2 or not array.size:
        raise InputError(f"{path} has shape {list(array.shape)}; expected a vector or a matrix")
    if not np.isfinite(array).all():
        raise InputError(f"{path} contains NaN or infinite values")
    values = np.array(array, dtype=np.complex128, order="C")
    is_real_table = array.ndim == 2 and len(array) > 2 and array.dtype.kind != "c"
    if is_real_table and array.shape[1] == 3 and counts(values[:, 0]):
        raise InputError(
            f"{path}: the first column may be an index or taps; save the taps alone, as complex"
        )
    if not is_iq(array):
        return values
    first, second = values.T
    if points and is_real_table and label_order(values[:, :1]) is not None:
        raise InputError(f"{path}: the first column may hold labels or I; save the points alone")
    if not points:
        if (len(first) > 2 and counts(first)) or is_axis(first):
            raise InputError(f"{path}: the first column may be an index or I; save the taps alone")
        log.warning(
            "%s: its two columns are read as I and Q; save channels of two taps as complex", path
        )
    return first + 1j * second
