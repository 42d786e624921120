import dataclasses

import h5py
import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.io import savemat

import torchdfe as td
from torchdfe.build.codes import build_code
from torchdfe.io import ldpc_files
from torchdfe.io.published_ldpc import Published, read_published
from torchdfe.settings.groups import FrameSettings

ALIST = "5 2\n2 3\n1 2 1 1 1\n3 3\n1 0\n1 2\n2 0\n1 0\n2 0\n1 2 4\n2 3 5\n"
MATRIX = [[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]]
QC = "3 1 3\n1 -1 0\n"
LIFTED = [[0, 1, 0, 0, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 0, 0, 1, 0], [1, 0, 0, 0, 0, 0, 0, 0, 1]]


def read(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return td.LDPCCode(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(" 0\n", "\n") if "-" not in text else text,
        lambda text: "# a code\n\n" + text.replace("\n", "  % note\r\n\r\n"),
        lambda text: text.replace(" ", "\t").replace("-", "−").strip(),
        lambda text: text.replace(" ", ".0, "),
    ],
)
def test_ways_to_save_a_matrix(change, encoding, tmp_path):
    assert read(tmp_path, "a.ALIST", change(ALIST), encoding).matrix.toarray().tolist() == MATRIX
    assert read(tmp_path, "a.qc", change(QC), encoding).matrix.toarray().tolist() == LIFTED


@pytest.mark.parametrize("empty", ["\n", "0\n"])
def test_an_empty_column_and_an_empty_row(empty, tmp_path):
    text = f"3 2\n1 2\n1 0 1\n2 0\n1\n{empty}1\n1 3\n{empty}"
    assert read(tmp_path, "a.alist", text).matrix.toarray().tolist() == [[1, 0, 1], [0, 0, 0]]


def test_a_last_line_marks_the_columns_that_are_sent(tmp_path):
    assert read(tmp_path, "a.qc", QC + "\n0 1 1\n").sent_columns.tolist() == [3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.alist", "", "line 1: the file ends"),
        ("a.alist", ALIST[:-6], "line 10: the file ends here, before .* row 2"),
        ("a.alist", ALIST[:-3], "line 11: row 2 has the weight 3, but lists 2"),
        ("a.alist", ALIST + "4\n", "line 12: the matrix is complete"),
        ("a.alist", ALIST.replace("1 2 4", "1 2 5"), "line 10: .* row 1 and column 4 disagree"),
        ("a.alist", ALIST.replace("\n1 2\n", "\n1 7\n"), "line 6: .* from 1 to 2, not 7"),
        ("a.alist", ALIST.replace("\n1 2\n", "\n1 1\n"), "line 6: .* of which 1 differ"),
        ("a.alist", ALIST.replace("\n1 2\n", "\n0 1\n"), "line 6: .* count from 1"),
        ("a.alist", ALIST.replace("3 3", "3 \x1b[2J"), r"line 4: .*'\\x1b\[2J' is no whole"),
        ("a.alist", ALIST.replace("1 2 1 1 1", "1 2 1 1"), "line 3: .* 5 numbers, not 4"),
        ("a.alist", "# big\n999999999 5\n", "line 2: .* to 131,072"),
        ("a.qc", "100 50 9999\n", "line 1: .* after lifting .* to 131,072"),
        ("a.qc", "64 60 2048\n" + ("0 " * 64 + "\n") * 60, "line 18: the number of ones"),
        ("a.qc", QC.replace("-1", "-2"), "line 2: a shift"),
        ("a.qc", QC.replace("-1", "1.5"), "line 2: .* no whole number"),
        ("a.qc", QC + "2 0 1\n", "line 3: after the base matrix"),
        ("a.qc", QC + "0 0 0\n", "line 3: after the base matrix"),
        ("a.qc", "3 1 3\n-1 -1 -1\n", "no ones"),
        ("a.qc", "3 1 \0\0", "not text"),
    ],
)
def test_a_malformed_file_names_the_line(name, text, message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        read(tmp_path, name, text)


def test_a_file_that_is_too_large_or_absent(tmp_path, monkeypatch):
    with pytest.raises(td.InputError, match="there is no file"):
        td.LDPCCode(tmp_path / "none.qc")
    monkeypatch.setattr(ldpc_files, "MAX_LDPC_FILE_BYTES", 10)
    with pytest.raises(td.InputError, match="past the limit"):
        read(tmp_path, "a.alist", ALIST)


def test_published_error_rates(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("# theirs\nBER;Modulation;equalizer;ebn0_db\n1,5e-3;16-QAM;SEP;17,5\n")
    assert read_published(path) == [Published("16qam", "SEP", "", None, 17.5, 1.5e-3)]
    path.write_text("modulation,equalizer,ebn0_db,ber\nqpsk,a,1,0.1\nqpsk,a,2,7\n")
    with pytest.raises(td.InputError, match="line 3: ber must be a number from 0 to 1"):
        read_published(path)
    path.write_text("modulation,ebn0_db,ber\nqpsk,1,0.1\n")
    with pytest.raises(td.InputError, match="one column each of modulation, equalizer"):
        read_published(path)


def regular(seed=0, height=24, width=96):
    """Each column has four ones, so the checks depend on each other."""
    rng = np.random.default_rng(seed)
    return np.array([rng.permutation(height) < 4 for _ in range(width)], int).T


def alist(matrix):
    sides = [[np.flatnonzero(x) + 1 for x in side] for side in (matrix.T, matrix)]
    rows = [matrix.shape[::-1], [max(map(len, side)) for side in sides]]
    rows += [list(map(len, side)) for side in sides] + sides[0] + sides[1]
    return "\n".join(" ".join(map(str, row)) for row in rows)


def save_sparse_v73(path, matrix):
    sparse = scipy.sparse.csc_array(matrix)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("logical"), MATLAB_sparse=len(matrix))
        group.update(data=sparse.data, ir=np.uint64(sparse.indices), jc=np.uint64(sparse.indptr))


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(
    ("spec", "save"),
    [
        ("a.alist", lambda path, x: path.write_text(alist(x))),
        ("a.txt", lambda path, x: path.write_text(alist(x))),
        ("a.csv", lambda path, x: np.savetxt(path, x, delimiter=",")),
        ("a.npy", np.save),
        ("a.mat", lambda path, x: savemat(path, {"H": scipy.sparse.csc_array(x > 0), "G": x[1:]})),
        ("a.mat:b", lambda path, x: savemat(path, {"b": scipy.sparse.csc_array(1.0 * x), "H": 1})),
        ("a.mat", save_sparse_v73),
    ],
)
def test_every_format_gives_the_same_code_either_way_round(spec, save, is_transposed, tmp_path):
    matrix = regular()
    save(tmp_path / spec.split(":")[0], matrix.T if is_transposed else matrix)
    assert np.array_equal(td.LDPCCode(tmp_path / spec).matrix.toarray(), matrix)


def test_a_sparse_matrix_is_never_made_dense(tmp_path):
    ones = scipy.sparse.eye_array(30_000, format="csc")
    savemat(tmp_path / "a.mat", {"H": scipy.sparse.hstack([ones, ones], "csc")})
    assert ldpc_files.read_matrix(tmp_path / "a.mat").shape == (30_000, 60_000)


def test_redundant_checks_are_no_transpose(tmp_path):
    matrix = np.random.default_rng(0).integers(2, size=(40, 8)) @ regular(height=8, width=20) % 2
    assert np.array_equal(read(tmp_path, "a.alist", alist(matrix)).matrix.toarray(), matrix)


def test_a_generator_matrix_is_refused_and_a_classical_code_is_not(tmp_path):
    generator = td.LDPCCode(regular())(torch.eye(73, dtype=torch.uint8)).numpy()
    with pytest.raises(td.InputError, match="looks like a generator matrix"):
        read(tmp_path, "a.alist", alist(generator))
    checks = np.c_[np.random.default_rng(0).integers(2, size=(27, 36)), np.eye(27, dtype=int)]
    assert read(tmp_path, "a.alist", alist(checks)).info_bits == 36


@pytest.mark.parametrize(
    "text", ["3 1 3\n1 - 0", "3 1 3\n1 \u2013 0", "3.0e+00 1e0 3\n1.0 -1.0e+00 0"]
)
@pytest.mark.parametrize("name", ["a.qc", "a.txt"])
def test_a_base_matrix_with_floats_or_dashes(name, text, tmp_path):
    assert read(tmp_path, name, text).matrix.toarray().tolist() == LIFTED


def test_puncture_names_the_columns_that_are_not_sent(tmp_path):
    (tmp_path / "a.alist").write_text(alist(regular()))
    settings = FrameSettings(code=str(tmp_path / "a.alist"), puncture="1-2, 96")
    assert build_code(settings).sent_columns.tolist() == list(range(2, 95))
    with pytest.raises(td.InputError, match="from 1 to 96"):
        build_code(dataclasses.replace(settings, puncture="0"))
