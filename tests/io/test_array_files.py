import io
import pickle
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchdfe as td
from torchdfe.io.arrays import split_variable

H = np.array([0.5 + 0.2j, -0.25 - 1.5j, 0.125])
T = np.array([0.0, 1.0, 2.0])


def save_v73(path, variables):
    """Lay the file out as MATLAB does. A dict is a struct, and a list a cell."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, item in value.items():
                store(node, key, item)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            items = [[store(refs, str(len(refs)), item).ref] for item in value]
            node, kind = group.create_dataset(name, data=items, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([*value.encode()])), "char"
        else:
            data = np.atleast_2d(value).T.copy()
            data = data.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(data) else data
            node, kind = group.create_dataset(name, data=data), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v7(path, variables):
    def convert(value):
        if isinstance(value, list):
            cell = np.empty(len(value), object)
            for at, item in enumerate(value):
                cell[at] = convert(item)
            return cell
        return {k: convert(x) for k, x in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, convert(variables))


def save_octave(path, variables):
    def block(name, value):
        if isinstance(value, dict):
            kind = f"scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n"
            kind += "".join(block(*item) for item in value.items())
        elif isinstance(value, list):
            kind = f"cell\n# rows: 1\n# columns: {len(value)}\n"
            kind += "".join(block("<cell-element>", item) for item in value)
        elif isinstance(value, str):
            kind = f"sq_string\n# elements: 1\n# length: {len(value)}\n{value}"
        else:
            rows = np.atleast_2d(value)
            kind = f"complex matrix\n# rows: {len(rows)}\n# columns: {rows.shape[1]}\n"
            kind += "\n".join("".join(f" ({x.real},{x.imag})" for x in row) for row in rows)
        return f"# name: {name}\n# type: {kind}\n\n"

    path.write_text("# Created by Octave\n" + "".join(block(*x) for x in variables.items()))


@pytest.mark.parametrize("save", [save_v7, save_v73, save_octave])
@pytest.mark.parametrize(
    ("variables", "selector", "expected"),
    [
        ({"fs": 1e6, "pulse": H, "site": "lab"}, "", H),
        ({"h": np.array([H, 2 * H])}, "", [H, 2 * H]),
        ({"fs": 1e6, "channel": {"h": H, "t": T}}, "", H),
        ({"fs": 1e6, "channel": {"h": H, "t": T}}, ":channel.t", T),
        ({"t": T, "run": {"data": {"taps": H}, "gain": 2.0}}, "", H),
        ({"a": {"fs": 1e6, "pulse": H}, "b": {"pulse": T}}, ":a", H),
        ({"fs": 1e6, "c": [H, "lab"]}, "", H),
        ({"fs": 1e6, "c": [T, H]}, ":c{2}", H),
        ({"fs": 1e6, "c": list(H)}, "", H),
        ({"pulse": H, "params": {"snr": T}}, "", H),
        ({"fs": 1e6, "c": [T, H]}, "", r"c\{1\}, c\{2\}.*name one"),
        ({"t": T, "data": {"pulse": H}}, "", "name one"),
        ({"fs": 1e6, "site": "lab"}, "", "only single numbers: fs"),
        ({"taps": 3.0, "pulse": H}, "", "name one"),
        ({"channel": {"h": H}}, ":channel.g", "arrays channel.h"),
    ],
)
def test_structs_and_cells(save, variables, selector, expected, tmp_path):
    save(tmp_path / "a.mat", variables)
    if isinstance(expected, str):
        with pytest.raises(td.InputError, match=expected):
            td.read_taps(f"{tmp_path}/a.mat{selector}")
    else:
        assert np.array_equal(td.read_taps(f"{tmp_path}/a.mat{selector}"), expected)


@pytest.mark.parametrize(
    ("read", "columns", "message"),
    [
        (td.read_taps, [T, H.real, H.imag], "may be an index"),
        (td.read_points, [[0, 1, 3, 2], [-3, -1, 1, 3]], "may hold labels"),
    ],
)
def test_an_index_or_labels_are_not_read_as_values(read, columns, message, tmp_path):
    np.save(tmp_path / "a.npy", np.transpose(columns))
    with pytest.raises(td.InputError, match=message):
        read(tmp_path / "a.npy")


def test_a_scalar_never_stands_in_for_taps_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "a.npz", fs=1e6, h=np.array([H, None], object))
    with pytest.raises(td.InputError, match="h is an object"):
        td.read_taps(tmp_path / "a.npz")
    save_v7(tmp_path / "a.mat", {"fs": 1e6, "g": scipy.sparse.csc_array(H[None])})
    save_octave(tmp_path / "a.txt", {"fs": 1e6, "g": H[:, None]})
    for name in ("a.mat", "a.txt"):
        assert np.array_equal(td.read_taps(tmp_path / name), H)


@pytest.mark.parametrize("kind", ["string", "table"])
def test_an_object_of_matlab_leaves_the_other_variables_readable(kind, tmp_path):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    def saved(variables):
        scipy.io.savemat(file := io.BytesIO(), variables)
        return file.getvalue()

    # The opaque class, 17, has no shape: only names, and a matrix that points into a subsystem.
    names = b"".join(element(1, x.encode()) for x in ("when", "MCOS", kind))
    opaque = element(6, struct.pack("<II", 17, 0)) + names + saved({"x": np.uint32([1, 2])})[128:]
    data = saved({"fs": 1e6}) + element(14, opaque) + saved({"run": {"pulse": H}})[128:]
    (tmp_path / "a.mat").write_bytes(data)
    assert np.array_equal(td.read_taps(tmp_path / "a.mat"), H)


def test_i_and_q(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[H.real, H.imag])
    np.savez(tmp_path / "a.npz", i=H.real, q=H.imag)
    for spec in ("a.npy", "a.npz:i,q"):
        assert np.array_equal(td.read_taps(tmp_path / spec), H)


def workbook():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.xlsx", workbook(), "Excel.*as CSV"),
        ("a.csv", workbook(), "Excel.*as CSV"),
        ("a.s2p", b"1 0.5 0.1\n2 0.4 0.2\n3 0.1 0", "Touchstone.*pulse response"),
        ("a.txt", b"# GHz S RI R 50\n1 0.5 0.1\n2 0.4 0.2\n3 0.1 0", "Touchstone"),
        ("a.bin", H.tobytes(), "binary.*numpy.fromfile"),
        ("a.dat", np.float32([0.407, 0.815, 0.407]).tobytes(), "binary.*numpy.fromfile"),
        ("a.dat", np.int16([49, 50, 51, 3]).tobytes(), "binary"),
        ("a.pkl", pickle.dumps([0.5]), "pickle.*numpy.save"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(name, data, message, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(td.InputError, match=message):
        td.read_taps(tmp_path / name)


def test_where_a_spec_splits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("at 12.b:30").touch()
    assert split_variable("at 12.b:30") == (Path("at 12.b:30"), None)
    assert split_variable("at 12.b:30:re,im") == (Path("at 12.b:30"), "re,im")
    assert split_variable("x/a.mat:s.h:strongest=8") == (Path("x/a.mat"), "s.h:strongest=8")
    assert split_variable("rayleigh:5") == (Path("rayleigh:5"), None)


@pytest.mark.parametrize("length", [1, 7, 40, 99])
def test_the_strongest_window_is_the_best_of_all(length, tmp_path):
    taps = np.random.default_rng(length).normal(size=(3, 40, 2)) @ [1, 1j]
    np.savez(tmp_path / "a.npz", many=1e200 * taps, other=T)
    windows = np.lib.stride_tricks.sliding_window_view(taps, min(length, 40), 1)
    best = [max(row, key=np.linalg.norm) for row in windows]
    assert np.array_equal(
        td.read_taps(tmp_path / f"a.npz:many:strongest={length}"), 1e200 * np.array(best)
    )


def test_a_long_response_gets_an_offer_and_the_loss_is_reported(cli):
    taps = np.zeros(1000)
    taps[[0, 500, 501, 999]] = 1, 3, 3, 1
    np.savetxt("a.csv", taps)
    assert td.read_taps("a.csv").tolist() == taps.tolist()
    command = "eval --esn0 9 --max-blocks 1 --iterations 0 --backend torch"
    offer = cli(f"{command} --channel a.csv", 2).err
    assert "a.csv:strongest=256 keeps the strongest window, and loses 10 %" in offer
    Path("run.yaml").write_text("channel: a.csv:strongest=2")
    report = cli(f"{command} --config run.yaml").err
    assert "kept taps 500 to 501 of 1000, and lost 10 % of the energy (-10.0 dB)" in report
