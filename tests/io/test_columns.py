"""A header decides what the columns mean."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdfe as td
from torchdfe.io.text_bits import parse_bits
from torchdfe.io.text_vectors import parse_vectors

H = [0.4, 0.8, 0.3]
Z = [0.4 + 0.1j, 0.8 - 0.2j]
MATRIX = [[0.1, 0.2, 0.3, 0.4], [0.5, 0.6, 0.7, 0.8]]
QPSK = [1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",k,h\n0,0,0.4\n1,1,0.8\n2,2,0.3", H),
        (",Unnamed: 0,tap,gain\n4,0,-1,0.4\n7,1,0,0.8\n9,2,1,0.3", H),
        (",time_ns,amplitude\n0,0,0.4\n1,10,0.8\n2,20,0.3", H),
        ("time (ns) amplitude\n0 0.4\n2.5 0.8\n5 0.3", H),
        ("time,amplitude\ns,V\n0,0.4\n1e-9,0.8\n2e-9,0.3", H),
        ("i,h\n0,0.4\n1,0.8\n2,0.3", H),
        ("n,x[n]\n0,0.4\n1,0.8\n2,0.3", H),
        ("x,y\n0,0.4\n1,0.8\n2,0.3", H),
        ("k,sample\n0,0.4\n1,0.8\n2,0.3", H),
        ("Tap #,Value\n1,0.4\n2,0.8\n3,0.3", H),
        ("pre,main,post\n0.4,0.8,0.3", H),
        ("Channel 1\nroll-off 0.25\n0.4\n0.8\n0.3", H),
        ("i,im,re\n0,0.1,0.4\n1,-0.2,0.8", Z),
        ('"im" "re"\n"1" 0.1 0.4\n"2" -0.2 0.8', Z),
        ("Q,I\n0.1,0.4\n-0.2,0.8", Z),
        ("tapImag,tapReal\n0.1,0.4\n-0.2,0.8", Z),
        ("re,im,snr\n0.4,0.1,30\n0.8,-0.2,31", Z),
        ("Var1,Var2\n0.4,0.1\n0.8,-0.2", Z),
        ("Measured channel\n0.4,0.1\n0.8,-0.2", Z),
        ("# measured channel\n0.4 0.1\n0.8 -0.2", Z),
        # pandas
        ("0,1,2,3\n0.1,0.2,0.3,0.4\n0.5,0.6,0.7,0.8", MATRIX),
        (",0,1,2,3\n0,0.1,0.2,0.3,0.4\n1,0.5,0.6,0.7,0.8", MATRIX),
        (";0;1;2\n0;0,4;0,8;0,3\n1;0,4;0,8;0,3", [H, H]),
        (",0,1,2\n0,0.4,0.8,0.3", H),
        (",0,1\n0,0.4,0.1\n1,0.8,-0.2", Z),
        (",0,1\n0,(0.4+0.1j),(0.8-0.2j)\n1,(0.4+0.1j),(0.8-0.2j)", [Z, Z]),
        ("0,1\n(0.4+0.1j),(0.8-0.2j)\n(0.4+0.1j),(0.8-0.2j)", [Z, Z]),
        ("0\n(0.4+0.1j)\n(0.8-0.2j)", Z),
        ("0,1\n1,0.5\n2,0.25", [1, 0.5, 0.25]),
        ("0,1,2\n1,0.5,0\n2,0.25,0", [1 + 2j, 0.5, 0.25]),
        ("0\n1\n0.5", [0, 1, 0.5]),
        ("0.0\n0.4\n0.8", [0, 0.4, 0.8]),
        ("h\n0\n0.4\n0.8", [0, 0.4, 0.8]),
        ("h0,h1,h2,h3\n0.1,0.2,0.3,0.4\n0.5,0.6,0.7,0.8", MATRIX),
        # Brackets
        ("(1,0) (0.5,0.2)", [1, 0.5 + 0.2j]),
        ("(1,0) (2,0) (3,0)", [1, 2, 3]),
        (" (1,0)\n (0,-1)", [1, -1j]),
        ("(0.4,0.1) (0.8,-0.2)\n(0.4,0.1) (0.8,-0.2)", [Z, Z]),
        ("[(0.4, 0.1), (0.8, -0.2)]", Z),
        ("[[0.4, 0.1], [0.8, -0.2]]", Z),
        ("(0, 0.4)\n(1, 0.8)\n(2, 0.3)", H),
        ("h = (0.4, 0.8)", [0.4, 0.8]),
        ("[np.float64(0.4), np.float64(0.8), np.float64(0.3)]", H),
        # GNU Radio
        ("restype,fir\nntaps,3\ntaps,0.4,0.8,0.3", H),
        ("restype,fir\nfs,32000.0\ngain,2.0\ntaps,(0.4+0.1j),(0.8-0.2j)\nntaps,2", Z),
        # Notes
        ("name\tgain\ntap 1\t0.4\ntap 20\t0.8\ntap 300\t0.3", H),
        ("fs;8000\nname;gain\npre;0,4\nmain tap;0,8\n;0,3", H),
        ("0,4 first echo\n0,8 main tap\n0,3 last echo", H),
        ('h,note\n0.4,\n0.8,"main, 2.5 dB; #1\nsee log"\n0.3,7', H),
        ("name;k;h\npre;0;0,4\nmain (1.5 ns);1;0,8\n;2;0,3", H),
        ("re,where,im\n0.4,lab,0.1\n0.8,2nd floor,-0.2", Z),
        ("k,h,note\n-,V,\n0,０．４,a\n1,0.8,b\n2,0.3,c", H),
        ("0.4,pre\n0.8,main\n0.3,", H),
        ("0.4 pre\n0.8 main\n0.3 post", H),
        (",re,im\n,0.4,0.1\n,0.8,-0.2", Z),
    ],
)
def test_taps(text, expected):
    assert parse_vectors(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0.1,0.4\n0.3,0.8", "file.csv:y for one column, or file.csv:x,y"),
        ("a,b\n0.1,0.4\n0.3,0.8", "file.csv:a,b"),
        ("k,h,snr\n0,0.4,30\n1,0.8,31\n2,0.3,29", "file.csv:h,snr"),
        ("ch1,ch2,ch3,ch4\n" + "0.1,0.2,0.3,0.4\n" * 3, "pick columns"),
        ("amplitude,phi\n0.4,0.1\n0.8,0.2", "phases"),
        ("# amplitude phi\n0.4 0.1\n0.8 0.2", "phases"),
        ("freq,re,im\n1,0.4,0.1\n2,0.8,0.2\n3,0.1,0", "frequencies"),
        ("link,re,im\n1,0.4,0.1\n1,0.8,0.2\n2,0.1,0\n2,0.5,0", "several channels"),
        (",time_ns,amplitude\n0,0,0.4\n1,10,0.8\n2,35,0.3", "line 4.*from 10 to 35"),
        ("tap,delay_ns,re,im\n0,0,1,0\n1,30,1,0\n2,70,1,0", "line 4.*from 30 to 70"),
        ("GHz,re,im\n1,0.4,0.1\n2,0.8,0.2\n3,0.1,0", "frequencies"),
        ("path,re,im\n0,0.4,0.1\n3,0.8,0.2\n7,0.1,0", "'path' that may hold delays"),
        ("ns,re,im\n0,0.4,0.1\n2.5,0.8,0.2\n9,0.1,0", "'ns' that may hold delays"),
        ("delay,h1,h2\n0,0.4,0.1\n1,0.8,0.2\n2,0.1,0", "a channel in each column"),
        ("gain_dBm\n-3\n0\n-6", "dB"),
        ("tap gain (dB)\n-3\n0\n-6", "in dB"),
        ("gain in dB\n-3\n0\n-6", "in dB"),
        ("k gain (dB)\n0 -3\n1 0\n2 -6", "dB"),
        ("h (dBV)\n-3\n0\n-6", "dB"),
        ("0,1\n0.4,0.1\n0.8,0.2", "pandas' header or values"),
        ("0\n0.4\n0.8", "line 1.*pandas' header or values"),
        ("0\n1\n2\n1", "line 1.*pandas' header or values"),
        ('h,note\n0.4,"pre\n0.8,main', "line 2: a quote is not closed"),
        ("tap\nabout 0.227\n0.46", "line 2"),
        ("tap\nmain: it was near 0.227\n0.46", "line 2"),
        ("tap\nunknown\n0.46", "line 2"),
        ("pulse\n0.227 approx\n0.46", "line 2"),
        ("about 1\n0.46", "line 1"),
        ("h0 = 0.227\n0.46", "line 1"),
        ("tap\nh[0]=1\n0.46", "line 2"),
        ("0.227 volts\n0.46", "line 1"),
        ("0.227 mV\n0.46", "line 1"),
        ("re,im\ntbd,0\n0.46,0", "line 2"),
        ("h,note\nabout 0.2,x\n0.46,y", "line 2"),
        ("name,h\npre,0.4\nmain,unknown\npost,0.3", "line 3"),
        ("h,note\n0.4,a\n,lost\n0.3,b", "line 3.*missing"),
        ("re,im\n0.4,n/a\n0.3,n/a", "line 2"),
        ('h\n0.4\n""\n0.3', "line 3.*missing"),
        (",0,1,2\n0,0.1,0.2,\n1,0.5,0.6,", "fewer values|missing|pick"),
        ("k,h\n-,dB\n0,-3\n1,0\n2,-6", "in dB"),
        ("fs,8000\ngain,2", "line 1: 'fs'"),
        ("restype,fir\nntaps,4\ntaps,0.4,0.8,0.3", "3 taps, but ntaps"),
        ("restype,iir\nb,1,2\na,1,0.5", "IIR"),
        ("[(0, 0.4), (1, 0.8), (2, 0.3)]", "index,value"),
    ],
)
def test_doubtful_taps(text, message):
    with pytest.raises(td.InputError, match=message):
        parse_vectors(text)


@pytest.mark.parametrize(
    ("text", "selector", "expected"),
    [
        ("x,y\n0.4,0.1\n0.8,-0.2", "x,y", Z),
        ("x,y\n0.4,0.1\n0.8,-0.2", "Y", [0.1, -0.2]),
        ("date;b (V/m);a\n1.2.2024;0,1;0,4\n;-0,2;0,8", "a,b (V/m)", Z),
        ("9 0.1 0.4\n7 -0.2 0.8", "3,2", Z),
        ("# u v w\n9 0.1 0.4\n7 -0.2 0.8", "w,v", Z),
        ("k,h,snr\n0,0.4,30\n1,0.8,31\n2,0.3,29", "k,h", H),
        ("a,b,c,d\n0.4,0.8,9,0.3\n0.4,0.8,9,0.3", "a,b,d", [H, H]),
        ("mag\n0.4\n0.8\n0.3", "mag", H),
    ],
)
def test_picked_columns(text, selector, expected, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    assert td.read_taps(f"{tmp_path}/a.csv:{selector}").tolist() == expected


def test_a_refusal_shows_a_pick_that_works_on_the_command_line(cli):
    Path("a.csv").write_text("u,v\n0.4,0.1\n0.8,-0.2")
    command = "eval --esn0 9 --max-blocks 1 --iterations 0 --backend torch --channel"
    spec = re.search(r"a\.csv:\w+,\w+", cli(f"{command} a.csv", 2).err)[0]
    assert "2 complex taps" in cli(f"{command} {spec}").out
    assert "no column 'w'; pick from 'u,v'" in cli(f"{command} a.csv:w", 2).err
    assert "there is no file b.csv" in cli(f"{command} b.csv:u,v", 2).err


@pytest.mark.parametrize(
    ("text", "selector", "expected"),
    [
        ("bits,re,im\n00,1,1\n01,-1,1\n11,-1,-1\n10,1,-1", None, QPSK),
        (",re,im,Bits\n0,1,1,0\n1,-1,1,1\n2,-1,-1,11\n3,1,-1,10", None, QPSK),
        ("label,x,y\n3,-1,-1\n0,1,1\n1,-1,1\n2,1,-1", None, QPSK),
        ("symbol,I,Q\n4,-1,-1\n1,1,1\n2,-1,1\n3,1,-1", None, QPSK),
        ("bit1,bit0,re,im\n0,0,1,1\n0,1,-1,1\n1,1,-1,-1\n1,0,1,-1", None, QPSK),
        ("bits,re,im\n0b00,1,1\n0b01,-1,1\n0b11,-1,-1\n0b10,1,-1", None, QPSK),
        ("bits,symbol\n00,1+1j\n01,-1+1j\n11,-1-1j\n10,1-1j", None, QPSK),
        ("bits,a,b\n00,1,1\n01,-1,1\n11,-1,-1\n10,1,-1", "a,b", QPSK),
        ("label,re,im\nA,1,1\nB,-1,1\nC,1,-1\nD,-1,-1", None, QPSK),
        ("0,1\n1,1\n-1,1\n1,-1\n-1,-1", None, QPSK),
        ("0,1\n1,0\n0,-1\n-1,0", None, [1j, 1, -1j, -1]),
        ("bits,level\n00,-3\n01,-1\n11,1\n10,3", None, [-3, -1, 3, 1]),
        ("level,bits\n-3,00\n-1,01\n1,11\n3,10", None, [-3, -1, 3, 1]),
        ("bits,level\n1,-1\n0,1", None, [1, -1]),
    ],
)
def test_points_come_in_the_order_of_their_labels(text, selector, expected):
    assert parse_vectors(text, selector, points=True).tolist() == expected


@pytest.mark.parametrize("selector", [None, "re,im"])
@pytest.mark.parametrize("name", ["bits", "gray"])
@pytest.mark.parametrize(
    "form", ["{:02b}", "0b{:02b}", "b'{:02b}'", "2'b{:02b}", '="{:02b}"', "{:#x}"]
)
def test_labels_as_programs_spell_them(form, name, selector):
    rows = [f"{form.format(n)},{QPSK[n].real},{QPSK[n].imag}" for n in (0, 1, 3, 2)]
    text = "\n".join([f"{name},re,im", *rows])
    assert parse_vectors(text, selector, points=True).tolist() == QPSK


@pytest.mark.parametrize(
    "text",
    [
        "value,I,Q\n0,1,1\n1,-1,1\n3,-1,-1\n2,1,-1",
        "bits,level\n00,-3\n01,-1\n01,1\n10,3",
        "00,-3\n01,-1\n11,1\n10,3",
        "b1,b0,re,im\n0,0,1,1\n0,1,-1,1\n1,1,-1,-1\n1,0,1,-1",
    ],
)
def test_doubtful_labels(text):
    with pytest.raises(td.InputError, match="labels"):
        parse_vectors(text, points=True)


@pytest.mark.parametrize(
    "text",
    [
        "0,00\n1,00\n1,00\n0,00",
        "0,0;1,0;1,0;0,0",
        '"0,00","1,00","1,00","0,00"',
        "0,1\n1,0",
        "01 10",
        "bits\n0E+00\n1E+00\n1E+00\n0E+00",
        "[0. 1. 1. 0.]",
        "array([0, 1, 1, 0], dtype=uint8)",
        "bits = [0 1 1 0];",
        "4 bits of run 1\nbits\n0\n1\n1\n0",
        ",0\n0,0\n1,1\n2,1\n3,0",
        "0\n0.0\n1.0\n1.0\n0.0",
        "0,1,2,3\n0,1,1,0",
        "k,bit,note\n0,0,first\n1,1,\n2,1,\n3,0,",
        "k;bit\n0;0,00\n1;1,00\n2;1,00\n3;0,00",
        "b0,b1\n0,1\n1,0",
        "bit\nFalse\nTRUE\nTrue\nfalse",
    ],
)
def test_bits(text):
    assert parse_bits(text).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,0\n1,0", "decimal comma"),
        ("0,00,1,00", "decimal comma"),
        ("0,00\n1\n", "decimal comma"),
        ("0b01\n0101", "line 1"),
        ("O110\n0101", "line 1"),
        ("bits\nabout 1\n0", "line 2"),
        ("bits\nnan\n0", "line 2"),
        ("0.1\n1", "line 1"),
        ("tx,rx\n0,1\n1,1", "file.csv:2"),
    ],
)
def test_doubtful_bits(text, message):
    with pytest.raises(td.InputError, match=message):
        parse_bits(text)


PIECES = [
    *'01,,;; \t\n\n\n"()[]#',
    "re",
    "im",
    "k",
    "h",
    "bits",
    "note",
    "taps",
    "x",
    "0.5",
    "1e308",
]


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    st.sampled_from([None, None, "1", "re,im", "k,2"]),
)
def test_any_table_gives_finite_values_or_a_clear_error(text, selector):
    for parse in (parse_vectors, lambda *given: parse_vectors(*given, points=True), parse_bits):
        try:
            outcome = np.isfinite(parse(text, selector)).all()
        except td.InputError as error:
            outcome = str(error).isprintable()
        assert outcome
