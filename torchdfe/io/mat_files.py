"""Lists the arrays in MATLAB's and Octave's files, under names such as `data.h` and `c{2}`."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdfe.errors import InputError
from torchdfe.io.spelling import parse_number

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
_MAX_DEPTH = 16


class Stored(NamedTuple):
    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray] | None  #: None for what may hold numbers but cannot be read
    may_be_sparse: bool = False


@contextmanager
def mat_arrays(path: Path, is_enough: Callable[[Stored], bool]) -> Iterator[Iterator[Stored]]:
    """Yield the arrays. Structs and cells stay unopened if a plain array `is_enough`."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            yield _in_hdf5(file, "", 0)
        return
    from scipy.io import loadmat

    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    listed = [entry for entry in _variables(path) if not entry[0].startswith("__")]
    plain = [
        Stored(x, shape, partial(load, x), kind == "logical")
        for x, shape, kind in listed
        if _NUMERIC.fullmatch(kind)
    ]
    others = [x for x, _, kind in listed if not _NUMERIC.fullmatch(kind) and kind != "char"]
    nested = (found for name in others for found in _in_value(load(name), name))
    yield chain(plain, [] if any(map(is_enough, plain)) else nested)


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yield names, shapes and classes. A `string`, a `datetime` or a `table` has none of them."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        yield from whosmat(path)
    except TypeError:
        with path.open("rb") as file:
            for _, variable in varmats_from_mat(file):
                with suppress(TypeError):
                    yield from whosmat(variable)


def _in_value(value: Any, name: str) -> Iterator[Stored]:
    if hasattr(value, "toarray"):
        yield Stored(name, value.shape, lambda: value, True)
    elif type(value) is not np.ndarray:  # a table or another object
        yield Stored(name, (), None)
    elif value.dtype.names:
        for at, item in enumerate(value.ravel("F"), start=1):
            for field in value.dtype.names:
                yield from _in_value(item[field], f"{name}{f'({at})' * (value.size > 1)}.{field}")
    elif value.dtype.kind == "O":
        for at, item in enumerate(value.ravel("F"), start=1):
            yield from _in_value(item, f"{name}{{{at}}}")
    elif value.dtype.kind in "biufc":
        yield Stored(name, value.shape, lambda: value)


def _in_hdf5(node: Any, name: str, depth: int) -> Iterator[Stored]:
    """Version 7.3: a struct is a group, a cell holds references, and the axes are reversed."""
    import h5py

    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind == "char" or node.attrs.get("MATLAB_empty"):
        return
    is_known = kind in ("", "struct", "cell") or _NUMERIC.fullmatch(kind)
    if not is_known or depth > _MAX_DEPTH:
        yield Stored(name, (), None)
    elif isinstance(node, h5py.Group):
        # A link, like external storage below, would read some other file.
        keys = [x for x in node if isinstance(node.get(x, getlink=True), h5py.HardLink)]
        names = {key: f"{name}.{key}".lstrip(".") for key in keys if not key.startswith("#")}
        members = (x for key in names for x in _in_hdf5(node[key], names[key], depth + 1))
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield Stored(name, shape, partial(_sparse, list(members), shape), True)
        else:
            yield from members
    elif node.external or node.is_virtual:
        yield Stored(name, (), None)
    elif h5py.check_ref_dtype(node.dtype):
        owner, _, field = name.rpartition(".")
        for at, index in enumerate(np.ndindex(node.shape), start=1):
            item = f"{name}{{{at}}}" if kind == "cell" else f"{owner}({at}).{field}"
            yield from _in_hdf5(node.file[node[index]], item, depth + 1)
    elif node.dtype.names == ("real", "imag"):
        yield Stored(name, node.shape[::-1], lambda: (node["real"] + 1j * node["imag"]).T)
    elif node.dtype.kind in "biufc":
        yield Stored(name, node.shape[::-1], lambda: np.asarray(node[()]).T)


def _sparse(members: list[Stored], shape: tuple[int, int]) -> Any:
    from scipy.sparse import csc_array

    parts = {x.name.rpartition(".")[2]: x.load().ravel() for x in members if x.load}
    matrix = csc_array((parts["data"], parts["ir"], parts["jc"]), shape)
    matrix.check_format()
    return matrix


def octave_arrays(text: str) -> list[Stored]:
    """List the variables of Octave's default format, which is text. Other text has none."""
    found: list[Stored] = []
    owners: list[tuple[str, int, Iterator[int]]] = []  # of open structs and cells
    _, *parts = re.split(r"(?m)^# name: (.*)\n# type: (.*)$", text)
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        keys = {key: int(x) for key, x in re.findall(r"(?m)^# (\w+): ([0-9]{1,9})$", body)}
        while owners:
            owner, count, places = owners[-1]
            if (at := next(places)) <= count:
                name = f"{owner}{{{at}}}" if name == "<cell-element>" else f"{owner}.{name}"
                break
            owners.pop()
        shape = (keys.get("rows", 1), keys.get("columns", 1))
        fields = re.sub(r"(?m)^#.*", "", body).split()
        if "struct" in kind or kind == "cell":
            count = keys.get("length", math.prod(shape))
            owners.append((name, count, iter(range(1, count + 2))))
        elif re.fullmatch(r"(\w+ )*(matrix|scalar|bool)", kind) and not re.search(
            "sparse|diag|perm", kind
        ):
            if axes := keys.get("ndims", 0):
                shape, fields = tuple(map(int, fields[:axes])), fields[axes:]  # type: ignore[assignment]
            found.append(Stored(name, shape, partial(_octave_values, fields, shape, bool(axes))))
        elif "string" not in kind:
            found.append(Stored(name, (), None))
    return found


def _octave_values(fields: list[str], shape: tuple[int, ...], by_column: bool) -> np.ndarray:
    values = [parse_number(re.sub(r"\((.*),(.*)\)", r"\1+\2j", field)) for field in fields]
    if None in values or len(values) != math.prod(shape):
        raise InputError("a variable is cut short, or has values that are not finite numbers")
    array = np.array(values).reshape(shape, order="F" if by_column else "C")
    return array if fields[0].startswith("(") else array.real
