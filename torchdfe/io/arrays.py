"""Reads one numeric array from a `.npy`, `.npz` or `.mat` file, and never unpickles."""

import itertools
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from torchdfe.errors import InputError, check_count
from torchdfe.io.formats import is_text, read_numbers_text, refuse_known_format
from torchdfe.io.mat_files import Stored, mat_arrays, octave_arrays
from torchdfe.limits import MAX_ARRAY_VALUES, MAX_LDPC_BITS

SUFFIXES = (".npy", ".npz", ".mat")
_SETTINGS = r"(?i)(par(am(eter)?)?s?|cfg|config|settings|opt(ion)?s|meta(data)?|info)[.{(]"
_MAX_ARRAYS = 20_000


def split_variable(source: str | Path) -> tuple[Path, str | None]:
    """Split `file:selector`, as in `a.mat:data.h`, `a.csv:re,im` or `a.npy:strongest=64`.

    A colon in the name of a file that exists is no split. A missing file ends with its suffix.
    """
    text = os.path.expanduser(source)
    for end in [len(text), *(at for at in reversed(range(len(text))) if text[at] == ":")]:
        if os.path.isfile(text[:end]):
            return Path(text[:end]), text[end + 1 :] or None
    match = re.fullmatch(r"(.+?\.[A-Za-z][\w-]*):([^/\\]+)", text)
    return (Path(match[1]), match[2]) if match else (Path(text), None)


def is_array_file(path: Path) -> bool:
    """Whether `read_array` reads it. Octave's text has any suffix, and `.mat` may be text."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz") or not is_text(path):
        return suffix in SUFFIXES
    variables = len(re.findall(r"(?m)^# name: .*\n# type: ", read_numbers_text(path)))
    return variables > (suffix != ".mat")


def read_array(
    path: Path,
    variable: str | None,
    usual: Sequence[str],
    limit: float = MAX_ARRAY_VALUES,
    sparse: bool = False,
) -> np.ndarray:
    """Return the array; of several, `variable` or the one with a `usual` name.

    Two variables, as in `re,im`, are its parts. A `.npy` file is mapped, not loaded. An array of
    more than `limit` values is refused unread. With `sparse`, a sparse matrix stays one.
    """
    if variable and variable.count(",") == 1:
        real, imaginary = (read_array(path, x.strip(), usual, limit) for x in variable.split(","))
        if real.squeeze().shape != imaginary.squeeze().shape or "c" in (
            real.dtype.kind,
            imaginary.dtype.kind,
        ):
            raise InputError(f"{path}: {variable} must be two real arrays of one shape")
        return real.squeeze() + 1j * imaginary.squeeze()

    def is_enough(stored: Stored) -> bool:
        is_usual = stored.name.lower() in usual and math.prod(stored.shape) > 1
        return stored.name == variable if variable else is_usual

    suffix, pick = path.suffix.lower(), partial(_pick, path, variable, usual, limit, sparse)
    with _reading(path):
        if suffix == ".npy":
            if variable:
                raise InputError(f"{path} holds one array with no name; leave out :{variable}")
            array: np.ndarray = np.lib.format.open_memmap(path, mode="r")
            _check_size(path, array.size, limit)
        elif suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                array = pick(_npz_arrays(archive))
        elif is_text(path):
            array = pick(octave_arrays(read_numbers_text(path)))
        else:
            with mat_arrays(path, is_enough) as arrays:
                array = pick(arrays)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} does not hold a plain array of numbers")
    return array


def is_iq(array: np.ndarray) -> bool:
    """Whether it is a real matrix [n, 2], which holds I and Q."""
    return array.ndim == 2 and array.shape[1] == 2 and len(array) > 1 and array.dtype.kind != "c"


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    path.open("rb").close()  # so that a missing file is reported as that
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        if path.suffix.lower() == ".mat":
            refuse_known_format(path, but="MATLAB|HDF5")
        raise InputError(
            f"{path} is cut short, holds Python objects or is not a {path.suffix} file ({error})"
        ) from None


def _npz_arrays(archive: zipfile.ZipFile) -> Iterator[Stored]:
    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in archive.namelist():
        with archive.open(member) as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else None
            shape, _, dtype = (header or np.lib.format.read_array_header_2_0)(file)
        if dtype.kind not in "SUMm":
            is_numeric = dtype.kind in "biufc"
            yield Stored(
                member.removesuffix(".npy"), shape, partial(load, member) if is_numeric else None
            )


def _pick(
    path: Path,
    variable: str | None,
    usual: Sequence[str],
    limit: float,
    sparse: bool,
    arrays: Iterable[Stored],
) -> np.ndarray:
    listed = list(itertools.islice(arrays, _MAX_ARRAYS + 1))
    check_count("the number of arrays", len(listed), 0, _MAX_ARRAYS)
    stored = _joining_scalars([x for x in listed if math.prod(x.shape)])
    if not any(x.load for x in stored):
        raise InputError(f"{path} does not hold a plain array of numbers")
    if variable is None:
        found = _likely(stored, usual)
    else:
        inside = [x for x in stored if re.match(re.escape(variable) + r"[.{(]", x.name)]
        found = [x for x in stored if x.name == variable] or _likely(inside, usual)
    if len(found) != 1:
        names = [x.name for x in stored[:12]] + ["..."] * (len(stored) > 12)
        if variable is None and not found:
            raise InputError(f"{path} holds no array, only single numbers: {', '.join(names)}")
        example = max(found or stored, key=lambda x: math.prod(x.shape)).name
        raise InputError(
            f"{path} holds the arrays {', '.join(names)}; name one, as in {path}:{example}"
        )
    name, shape, load, may_be_sparse = found[0]
    if load is None:
        raise InputError(f"{path}: {name} is an object or a table; save it as a plain array")
    _check_size(path, math.prod(shape), MAX_LDPC_BITS**2 if sparse and may_be_sparse else limit)
    array = load()
    return array.toarray() if hasattr(array, "toarray") and not sparse else array


def _likely(stored: list[Stored], usual: Sequence[str]) -> list[Stored]:
    """Return the arrays that may be meant. A scalar needs a usual name, and comes last."""

    def parts(x: Stored) -> list[str]:
        return re.findall(r"[^\W\d]\w*", x.name.lower()) or [""]

    large = [x for x in stored if math.prod(x.shape) > 1 or x.load is None]
    data = [x for x in large if not re.match(_SETTINGS, x.name)]
    named = [x for x in stored if x.name.lower() in usual]
    choices = [
        [x for x in large if x.load and x.name.lower() in usual],
        [x for x in data if parts(x)[-1] in usual] or [x for x in large if parts(x)[-1] in usual],
        [x for x in large if parts(x)[0] in usual],
        named + [x for x in data if x.load],
        data,
        large,
        [x for x in stored if parts(x)[-1] in usual],
    ]
    return next((choice for choice in choices if choice), [])


def _joining_scalars(stored: list[Stored]) -> list[Stored]:
    """A cell or an array of structs with one number in each place is a vector."""
    groups: dict[str, list[Stored]] = {}
    for x in stored:
        groups.setdefault(re.sub(r"[{(][0-9]+[})](?=(\.\w+)?$)", "", x.name), []).append(x)
    joined = []
    for name, group in groups.items():
        loads = [x.load for x in group if x.load and math.prod(x.shape) == 1]
        is_whole = re.search(rf"[{{(]{len(loads)}[}})](\.\w+)?$", group[-1].name)
        if 1 < len(loads) == len(group) and is_whole:
            group = [Stored(name, (len(loads),), partial(_gather, loads))]
        joined += group
    return joined


def _gather(loads: list[Callable[[], np.ndarray]]) -> np.ndarray:
    return np.concatenate([load().ravel() for load in loads])


def _check_size(path: Path, size: int, limit: float) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size:,} values, past the limit of {limit:,}")
