import io
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdfe as td
from torchdfe.io.text import decode
from torchdfe.io.text_vectors import parse_vectors
from torchdfe.io.vectors import describe

REAL = [0.5, -0.25, 0.125]
COMPLEX = [0.5 + 0.2j, -0.25 - 1.5j, 0.125]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.5\n-0.25\n0.125", REAL),
        ("h\n0,5\n-0,25\n0,125\n", REAL),
        ("0,5\n-0,25\n0,125\n", REAL),
        ("0.5, -0.25, 0.125,\n", REAL),
        ("0,5;-0,25;0,125", REAL),
        ("0,5 -0,25 0,125", REAL),
        ("h = [0.5; -0.25; 0.125];", REAL),
        ("[ 5.0e-01 -2.5e-01\n  1.25e-01]", REAL),
        ("k,h\n-1,0.5\n0,-0.25\n1,0.125", REAL),
        ("h[k],k\n0.5,0\n-0.25,1\n0.125,2", REAL),
        ("1 0.5\n2 \u22120.25\n3 0.125", REAL),
        (",0\n0,0.5\n1,-0.25\n2,0.125", REAL),
        ("time (s)\tvalue\n0\t0.5\n1e-9\t-0.25\n2e-9\t0.125", REAL),
        ("12 taps, measured at 6.5 GHz\n\n% note\n0.5 # main\n\n-0.25\n0.125\n", REAL),
        ("0.5,0.2\n-0.25,-1.5\n0.125,0", COMPLEX),
        ("Title\nImag,Real\n0.2,0.5\n-1.5,-0.25\n0,0.125\n,\n", COMPLEX),
        ("# im re\n0.2 0.5\n-1.5 -0.25\n0 0.125", COMPLEX),
        ("sep=;\nre;im\n0,5;0,2\n-0,25;-1,5\n0,125;0", COMPLEX),
        ('"re","im"\n"0,5","0,2"\n"-0,25","-1,5"\n"0,125","0"', COMPLEX),
        ("0\t0.5\t0.2\n1\t-0.25\t-1.5\n2\t0.125\t0", COMPLEX),
        ("0.5+0.2j\n-0.25-1.5j\n0.125", COMPLEX),
        ("   0.5000 + 0.2000i  -0.2500 - 1.5000i   0.1250 + 0.0000i", COMPLEX),
        (" (5.0e-01+2.0e-01j)\n (-2.5e-01+-1.5e+00j)\n (1.25e-01+0.0e+00j)", COMPLEX),
        ("array([ 0.5  +0.2j, -0.25 -1.5j,  0.125+0.j ])", COMPLEX),
        ("[ 0.5  +0.2j -0.25 -1.5j\n  0.125+0.j ]", COMPLEX),
        ("0.5+j0.2, -0.25-1.5*1i, 0.125", COMPLEX),
        ("1,2,3,2,1", [1, 2, 3, 2, 1]),
        ("re,im\n1,0\n2,0\n3,1", [1, 2, 3 + 1j]),
        ("1,1\n1,-1\n-1,1\n-1,-1", [1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]),
        ("1\n1i\n-1\n-1i", [1, 1j, -1, -1j]),
        ("0.5+1j,2\n3,4j\n0.1,6", [[0.5 + 1j, 2], [3, 4j], [0.1, 6]]),
    ],
)
def test_text_as_people_save_it(text, expected):
    assert parse_vectors(text).tolist() == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    text = "Mesuré\nre,im\n0.5,0.2\n\u20130.25,-1.5\n0.125,0\n".replace("\n", newline)
    (tmp_path / "h.csv").write_bytes(text.encode(encoding))
    assert td.read_taps(tmp_path / "h.csv").tolist() == COMPLEX


@pytest.mark.parametrize("text", ["\u22120.25\n0.5", "-0.25\u00a0\n0.5", "# ±5° é\n-0.25\n0.5\x1a"])
def test_a_short_text_in_utf_8_is_taken_for_no_other_encoding(text, tmp_path):
    (tmp_path / "h.csv").write_bytes(text.encode())
    assert td.read_taps(tmp_path / "h.csv").tolist() == [-0.25, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n7,5", "line 1.*decimal comma"),
        ("0,0.5\n1,0.25", "line 1.*index or values"),
        ("k,h\n0,0.5\n1,0.2\n3,0.1", "line 4.*from 1 to 3"),
        ("0,0.5\n1,0.2\n3,0.1", "line 3.*from 1 to 3"),
        ("0.5,0.1\n0.2\n", "line 2 has 1 values"),
        ("0.5,,0.1", "line 1.*missing"),
        ("0.5\nnan\n", "line 2.*'nan' is not a finite"),
        ("nan\n0.5\n", "line 1.*'nan' is not a finite"),
        ("0.5\n#N/A\n0.1", "line 2"),
        ("0.5\n1e999", "line 2"),
        ("O.5\n0.25", "line 1.*neither numbers nor a header"),
        ("1 -0.5j", "line 1"),
        ("mag,phase\n1.0,0.5\n0.5,0.1", "magnitudes"),
        ("0.1 0.2 0.3 0.4\n0.5 0.6 0.7 0.8", "one vector or several"),
        ("re,im\n", "no numbers"),
        ("0.5,(0.2)\n0.1,0.3", "line 1.*negative"),
        ("re,im\n0.5,\n0.1,", "line 2 .* missing"),
        ("k\n0\n1\n2", "is an index"),
    ],
)
def test_doubtful_text_is_refused_by_line_and_cause(text, message):
    with pytest.raises(td.InputError, match=message):
        parse_vectors(text)


@settings(max_examples=1500)
@given(
    st.one_of(
        st.binary(max_size=40),
        st.text('0123456789.,;+-eijEd \t\n()[]"#%*=hk\u2212', max_size=30).map(str.encode),
        st.lists(st.sampled_from([*"01.,; \n-j", "re", "im", "k", "1e308", "0.5"]), max_size=20)
        .map("".join)
        .map(str.encode),
    )
)
def test_any_bytes_give_finite_values_or_a_clear_error(data):
    try:
        outcome = np.isfinite(parse_vectors(decode(data)))
    except td.InputError as error:
        outcome = np.array([str(error).isprintable()])
    assert outcome.size
    assert outcome.all()


@given(
    values=st.lists(st.complex_numbers(max_magnitude=1e6), min_size=2, max_size=6),
    form=st.sampled_from(["{0!r}", "{0.real!r} + {0.imag!r}i", "{0.real:.17e}{0.imag:+.17e}j"]),
    separator=st.sampled_from(["\n", ", ", "\t", ";"]),
)
def test_written_numbers_come_back_exactly(values, form, separator):
    text = separator.join(form.format(value).replace("+ -", "- ") for value in values)
    assert parse_vectors(text).tolist() == values


@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3)])
def test_array_files(shape, tmp_path):
    taps = np.reshape(COMPLEX, shape)
    np.save(tmp_path / "a.npy", taps.astype(">c16"))
    np.savez_compressed(tmp_path / "a.npz", fs=1e6, pulse=taps)
    scipy.io.savemat(tmp_path / "a.MAT", {"h": taps, "other": [1, 2], "name": "x"}, False)
    for name in ("a.npy", "a.npz", "a.MAT", "a.npz:pulse"):
        assert td.read_taps(tmp_path / name).tolist() == COMPLEX


def announce_terabytes(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("h.npy", header.getvalue())


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda p: np.save(p, np.array([{}], object)), "Python objects"),
        ("a.npy", lambda p: np.save(p, [[0, 0.5], [1, 0.2], [2, 0.1]]), "index or I"),
        ("a.npy", lambda p: np.save(p, [1, np.nan]), "NaN"),
        ("a.npy", lambda p: np.save(p, ["a"]), "plain array"),
        ("a.npy", lambda p: p.write_text("1,2"), "not a .npy"),
        ("a.npz", lambda p: np.savez(p, a=[1, 2], b=[3, 4]), "holds the arrays a, b; name one"),
        ("a.npz", announce_terabytes, "past the limit"),
        ("a.mat", lambda p: p.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "cut short"),
        ("a.csv", lambda p: p.write_bytes(b"1\n" * (3 << 20)), "limit of 4 MiB"),
        ("a.csv", lambda p: p.write_bytes(b"1\n" * 200_000), "limit of 100,000"),
    ],
)
def test_bad_files(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(td.InputError, match=message):
        td.read_taps(tmp_path / name)


def test_the_measured_channels(shared):
    found = [
        td.read_taps(shared / "channels" / name)
        for name in ("backplane_53GBd.csv", "uwb_hardest.csv", "uwb_36_links.npy")
    ]
    expected = ["24 real taps", "12 complex taps", "36 channels of 12 complex taps"]
    assert [describe(taps, "tap") for taps in found] == expected
    assert (found[0][3], found[1][1]) == (0.847543, -0.07713 + 0.16257j)
