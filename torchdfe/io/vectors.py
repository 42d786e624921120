"""Channel and constellation files."""

import os
from collections.abc import Sequence

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.arrays import SUFFIXES, read_array, split_variable
from torchdfe.io.text import read_text
from torchdfe.io.text_vectors import parse_vectors


def read_taps(path: str | os.PathLike[str]) -> np.ndarray:
    """Read complex taps [L], or a channel to a row [C, L], from `.npy`, `.npz`, `.mat` or text.

    `file.mat:name` picks one of several arrays. The taps are not scaled.
    """
    return _read(path, ("h", "taps", "channel", "channels", "cir"))


def read_points(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a constellation's complex points [M], in the order of their labels."""
    points = _read(path, ("points", "constellation", "symbols"), pairs=True)
    if points.ndim != 1:
        raise InputError(f"{path} holds {list(points.shape)} values, but points are one vector")
    return points


def describe(values: np.ndarray, noun: str) -> str:
    """Say what was read: `12 complex taps`."""
    count, kind = values.shape[-1], "complex" if values.imag.any() else "real"
    vector = f"{count} {kind} {noun}{'' if count == 1 else 's'}"
    return vector if values.ndim == 1 else f"{len(values)} channels of {vector}"


def _read(source: str | os.PathLike[str], usual: Sequence[str], pairs: bool = False) -> np.ndarray:
    path, variable = split_variable(os.fspath(source))
    if path.suffix.lower() not in SUFFIXES:
        text = read_text(path)
        try:
            return parse_vectors(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    array = np.atleast_1d(read_array(path, variable, usual).squeeze())
    if array.ndim > 2 or not array.size:
        raise InputError(f"{path} has shape {list(array.shape)}; expected a vector or a matrix")
    if array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind != "c":
        if not pairs:
            raise InputError(
                f"{path} has two real columns, which may be re,im or channels of two taps; "
                "save it as a complex array"
            )
        array = array[:, 0] + 1j * array[:, 1]
    if not np.isfinite(array).all():
        raise InputError(f"{path} contains NaN or infinite values")
    return np.array(array, dtype=np.complex128, order="C")
