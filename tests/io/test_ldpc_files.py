import pytest

import torchdfe as td
from torchdfe.io import ldpc_files
from torchdfe.io.published_ldpc import Published, read_published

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
