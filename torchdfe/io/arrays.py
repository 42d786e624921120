"""Reads one numeric array from a `.npy`, `.npz` or `.mat` file, and never unpickles."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError
from torchdfe.limits import MAX_ARRAY_VALUES

SUFFIXES = (".npy", ".npz", ".mat")


def split_variable(source: str | Path) -> tuple[Path, str | None]:
    """Split `file.mat:name` into the file and the variable in it."""
    match = re.fullmatch(r"(.+\.(?:npz|mat)):(\w+)", str(source), re.IGNORECASE)
    path, variable = match.groups() if match else (source, None)
    return Path(path).expanduser(), variable


def read_array(
    path: Path, variable: str | None, usual: Sequence[str], limit: float = MAX_ARRAY_VALUES
) -> np.ndarray:
    """Return the array; of several, `variable` or the one with a `usual` name.

    A `.npy` file is mapped, not loaded. An array of more than `limit` values is refused unread.
    """
    with _reading(path):
        suffix = path.suffix.lower()
        if suffix == ".npy":
            array: np.ndarray = np.lib.format.open_memmap(path, mode="r")
            _check_size(path, array.size, limit)
        else:
            array = (_read_npz if suffix == ".npz" else _read_mat)(path, variable, usual, limit)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
        raise InputError(f"{path} does not hold a plain array of numbers")
    return array


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    path.open("rb").close()  # so that a missing file is reported as that
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is in a format that is not read; in MATLAB, save -v7") from None
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        raise InputError(
            f"{path} is cut short, holds Python objects or is not a {path.suffix} file ({error})"
        ) from None


def _read_npz(path: Path, variable: str | None, usual: Sequence[str], limit: float) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else None
                shape, _, dtype = (header or np.lib.format.read_array_header_2_0)(file)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape
        with archive.open(_pick(path, shapes, variable, usual, limit) + ".npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_mat(path: Path, variable: str | None, usual: Sequence[str], limit: float) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    numeric = re.compile(r"double|single|logical|u?int\d+")
    shapes = {name: shape for name, shape, kind in whosmat(path) if numeric.fullmatch(kind)}
    name = _pick(path, shapes, variable, usual, limit)
    return loadmat(path, variable_names=[name])[name]


def _pick(
    path: Path,
    shapes: dict[str, tuple[int, ...]],
    variable: str | None,
    usual: Sequence[str],
    limit: float,
) -> str:
    if not shapes:
        raise InputError(f"{path} does not hold a plain array of numbers")
    if variable is not None:
        names = [name for name in shapes if name == variable]
    else:
        names = [name for name in shapes if name.lower() in usual]
        names = names or [name for name in shapes if math.prod(shapes[name]) > 1] or list(shapes)
    if len(names) != 1:
        raise InputError(
            f"{path} holds the arrays {', '.join(shapes)}; "
            f"name one, as in {path}:{next(iter(shapes))}"
        )
    _check_size(path, math.prod(shapes[names[0]]), limit)
    return names[0]


def _check_size(path: Path, size: int, limit: float) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size:,} values, past the limit of {limit:,}")
