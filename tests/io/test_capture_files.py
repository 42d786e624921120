import sys

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import torchdfe as td
from torchdfe.io.capture_files import open_values

VALUES = np.random.default_rng(0).standard_normal((2, 300)).round(4)
TIMES = (np.arange(300) - 40) * 1.25e-11


def lines(form, scale=1.0):
    rows = enumerate(zip(TIMES * scale, *VALUES, strict=True))
    return "".join(form.format(n=n, t=t, a=a, b=b) + "\n" for n, (t, a, b) in rows)


def read(source, is_complex=False):
    opened = open_values(str(source), "samples", is_complex)
    return opened.read(0, opened.size), opened.sample_rate


TIMED = {
    "bare": lines("{t:.6e},{a}"),
    "preamble": "Model,MSO64\nRecord Length,300\nSample Interval,1.25e-11\n\nTIME,CH1\n"
    + lines("{t:.6e},{a}"),
    "notes beside": '"Record Length",300,"Points",' + lines(",,,{t:.6e},{a},")[3:],
    "units below": "x-axis,1\nsecond,Volt\n" + lines("{t:+.6E},{a:+.4E}"),
    "segments": "SCOPE,1,Waveform\nSegments,1,SegmentSize,300\n#1,01-Jan-2024 10:00:00,0\n"
    "Time,Ampl\n" + lines("{t:.6e},{a}"),
    "nanoseconds": "Time\tChannel A\n(ns)\t(V)\n\n" + lines("{t:.4f}\t{a}", 1e9),
    "decimal commas": "Zeit [ps];U [V]\n" + lines("{t:.1f};{a}", 1e12).replace(".", ","),
    "rounded times": "time_ns volts\n" + lines("{t:8.2f}  {a:8.4f}", 1e9),
    "pandas": ",t,v\n" + lines("{n},{t:.6e},{a}"),
    "quoted, with a footer": '"t","v"\n' + lines('"{t:.6e}","{a}"') + "\nEnd of data\n",
    "increment": "X,CH1,Start,Increment,\nSequence,Volt,-5e-10,1.25e-11\n" + lines("{n},{a},"),
    "indented": '"BlockSize",300\n"SampleRate",8e10\n"HOffset",-6e-8\n\n' + lines(",{a}"),
    "a dead channel": "t,ch1,ch2\n" + lines("{t:.6e},0,{a}"),
}
UNTIMED = {
    "column": lines("{a}"),
    "column of decimal commas": "volts\n" + lines("{a}").replace(".", ","),
    "decimal commas between spaces": lines("{n} {a}").replace(".", ","),
    "row": ",".join(map(str, VALUES[0])),
}


@pytest.mark.parametrize("name", [*TIMED, *UNTIMED])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_the_text_of_oscilloscopes_is_read(name, encoding, end, tmp_path):
    (tmp_path / "a.csv").write_text((TIMED | UNTIMED)[name], encoding, newline=end)
    values, rate = read(tmp_path / "a.csv")
    np.testing.assert_allclose(values, VALUES[0])
    assert rate == (pytest.approx(8e10, rel=3e-3) if name in TIMED else None)


def test_two_channels_are_i_and_q_or_must_be_picked(tmp_path):
    path, both = tmp_path / "a.csv", VALUES[0] + 1j * VALUES[1]
    path.write_text("Time (s),CH1 (V),CH2 (V)\n" + lines("{t:.6e},{a},{b}"))
    np.testing.assert_allclose(read(path, is_complex=True)[0], both)
    np.testing.assert_allclose(read(f"{path}:ch2")[0], VALUES[1])
    np.testing.assert_allclose(read(f"{path}:3,2")[0], 1j * both.conj())
    with pytest.raises(td.InputError, match=r"2 \(CH1 \(V\)\), 3 .*pick one"):
        read(path)
    for text in ("Q,I\n" + lines("{b},{a}"), lines("({a}{b:+}j)"), lines("{t:.6e},{a} + {b}i")):
        path.write_text(text.replace("+ -", "- "))
        np.testing.assert_allclose(read(path)[0], both)


@pytest.mark.parametrize("cell", ["NaN", "", "#N/A", '""'])
def test_an_empty_cell_is_a_gap(cell, tmp_path):
    rows = TIMED["bare"].splitlines(keepends=True)
    rows[100] = f"{TIMES[100]},{cell}\n"
    (tmp_path / "a.csv").write_text("".join(rows))
    np.testing.assert_allclose(
        read(tmp_path / "a.csv")[0], [*VALUES[0, :100], np.nan, *VALUES[0, 101:]]
    )


@pytest.mark.parametrize(("row", "message"), [("1e-9,(0.5)\n", "line 101"), ("", "after 100 rows")])
def test_a_word_or_a_lost_time_is_refused_with_its_place(row, message, tmp_path):
    rows = TIMED["bare"].splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join([*rows[:100], row, *rows[101:]]))
    with pytest.raises(td.InputError, match=message):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("count", [70, 250])
def test_a_column_may_end_before_another(count, tmp_path):
    rows = (f"{a},{b if at < count else ''}\n" for at, (a, b) in enumerate(VALUES.T))
    (tmp_path / "a.csv").write_text("rx,tx\n" + "".join(rows))
    np.testing.assert_allclose(read(tmp_path / "a.csv:rx")[0], VALUES[0])
    np.testing.assert_allclose(read(tmp_path / "a.csv:tx")[0], VALUES[1, :count])


def test_a_text_of_many_pieces_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdfe.io.long_tables._PIECE", 1000)
    (tmp_path / "a.csv").write_text(TIMED["quoted, with a footer"], newline="\r\n")
    np.testing.assert_allclose(read(tmp_path / "a.csv")[0], VALUES[0])


def test_arrays_and_recordings_are_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both = VALUES[0] + 1j * VALUES[1]
    np.save("a.npy", both)
    np.savez("a.npz", rx=VALUES, tx=np.arange(9))
    savemat("a.mat", {"scope": np.c_[TIMES, VALUES.T]})
    both.astype("<c8").tofile("a.cf32")
    soundfile.write("a.wav", VALUES.T, 8000, "FLOAT")
    for name in ("a.npy", "a.npz", "a.mat:scope", "a.cf32", "a.wav"):
        np.testing.assert_allclose(read(name)[0], both, rtol=1e-6)
    assert read("a.mat")[1] == pytest.approx(8e10)


def test_a_channel_s_name_goes_before_a_column_s_number(tmp_path):
    (tmp_path / "a.csv").write_text("x-axis,1,2\nsecond,Volt,Volt\n" + lines("{t:.6e},{a},{b}"))
    np.testing.assert_allclose(read(tmp_path / "a.csv:2")[0], VALUES[1])
    np.testing.assert_allclose(read(tmp_path / "a.csv:2,3")[0], VALUES[0] + 1j * VALUES[1])


def test_a_column_of_a_variable_and_a_matrix_of_bits(tmp_path):
    lanes, bits = VALUES.T + 1j, VALUES.reshape(-1, 4) > 0
    savemat(path := tmp_path / "a.mat", {"lanes": lanes, "bits": bits})
    with pytest.raises(td.InputError, match=r"a\.mat:lanes:1"):
        read(f"{path}:lanes")
    np.testing.assert_allclose(read(f"{path}:lanes:2")[0], lanes[:, 1])
    assert np.array_equal(open_values(f"{path}:bits", "sent", bits=4).read(0, 600), bits.ravel())


def test_an_oscilloscope_s_own_file(tmp_path, monkeypatch):
    pytest.importorskip("RigolWFM")
    header = (
        "BYT_NR 2;BIT_NR 16;ENCDG BINARY;BN_FMT RI;BYT_OR MSB;NR_PT 300;PT_FMT Y;XINCR 1.25E-11"
    )
    header += ";PT_OFF 0;XZERO 0;YMULT 1.0E-3;YZERO 0;YOFF 0;:CURVE #3600"
    data = f":WFMPRE:{header}".encode() + np.rint(1000 * VALUES[0]).astype(">i2").tobytes()
    (path := tmp_path / "a.isf").write_bytes(data)
    values, rate = read(path)
    np.testing.assert_allclose(values, VALUES[0], atol=1e-3)
    assert rate == pytest.approx(8e10)
    path.write_bytes(data[:40])
    with pytest.raises(td.InputError, match="cut short"):
        read(path)
    monkeypatch.setitem(sys.modules, "RigolWFM.wfm", None)
    (tmp_path / "a.bin").write_bytes(b"AG10" + bytes(400))
    with pytest.raises(td.InputError, match=r"torchdfe\[scopes\]"):
        read(tmp_path / "a.bin")


def test_a_keysight_file(shared):
    pytest.importorskip("RigolWFM")
    expected = np.load(shared / "inputs/pam4_plain.npy") / 100
    np.testing.assert_allclose(read(shared / "inputs/scope.bin")[0], expected, atol=1e-8)
