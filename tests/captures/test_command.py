from pathlib import Path

import numpy as np
import pytest

import torchdfe as td
from tests.captures.simulated import simulate
from tests.helpers import read_rows

COMMAND = "capture scope.csv --sent sent.txt"


@pytest.fixture
def files(cli):
    made = simulate(count=5000, per_symbol=3.2, esn0_db=14, delay=-40)
    table = np.c_[np.arange(len(made.samples)) / 80e9, made.samples]
    np.savetxt("scope.csv", table, "%.7e", ",", header="Time,Ampl", comments="")
    np.savetxt("sent.txt", made.symbols * 5**0.5, "%.0f")


def results(folder):
    return {row["receiver"]: row for row in read_rows(Path(folder, "results.csv"))}


def test_it_writes_what_it_prints_and_its_fit_gives_the_same_again(cli, files):
    flags = "--train-symbols 2000 --receiver list-dfe,iv-dfe-ep,map"
    done = cli(f"{COMMAND} --symbol-rate 25e9 {flags} --out a")
    assert "3.2 to a symbol" in done.out
    assert "as points of 4pam" in done.out
    rows, bits = results("a"), np.load("a/bits.npy")
    assert list(rows) == ["ffe", "list-dfe", "iv-dfe-ep", "map"]
    for row in rows.values():
        llr = np.load(f"a/{row['llr_file']}")
        assert (len(llr), ((llr < 0) != bits).sum()) == (int(row["bits"]), int(row["bit_errors"]))
        gmi = 2 - 2 * np.logaddexp(0, llr * (2.0 * bits - 1)).mean() / np.log(2)
        assert float(row["gmi"]) == pytest.approx(gmi)
        assert f"{gmi:.4f}" in done.out
    assert float(rows["list-dfe"]["ber"]) < float(rows["ffe"]["ber"]) / 1.5
    assert {x.stem for x in Path("a").glob("*.png")} == {"response", "symbols", "errors"}
    cli(f"{COMMAND} --symbol-rate 25e9 --fitted a {flags} --out b")
    assert results("b") == rows


@pytest.mark.parametrize("code", ["133,171 --rate 2/3", "5g --rate 2/3 --early-stop"])
def test_a_code_removes_the_errors(cli, files, code):
    cli(f"{COMMAND} --samples-per-symbol 3.2 --code {code} --out a")
    rows = results("a")
    assert int(rows["list-dfe"]["bit_errors"]) == 0 < int(rows["list-dfe uncoded"]["bit_errors"])
    assert np.array_equal(np.load("a/llr-list-dfe.npy") < 0, np.load("a/info_bits.npy"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --samples-per-symbol or --symbol-rate"),
        ("--samples-per-symbol 3", "do not belong together"),
        ("--samples-per-symbol 3.2 --train-symbols 9000", "leave none to test"),
        ("--samples-per-symbol 3.2 --train-symbols 20", "at least 200"),
        ("--samples-per-symbol 3.2 --rate 1/2", "needs a --code"),
        ("--samples-per-symbol 3.2 --code 7,5 --block-size 4000", "a codeword takes 4,000"),
        ("--samples-per-symbol 3.2 --receiver lost", "unknown receiver"),
        ("--samples-per-symbol 3.2 --cyclic-prefix 4", "leave the prefixes in --sent"),
        ("--fitted nowhere", "there is no fit"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, files, flags, message):
    assert message in cli(f"{COMMAND} {flags} --out a", status=2).err
    assert not Path("a").exists()


def test_the_public_pon_capture(cli, shared):
    file = shared / "captures/pon_50GBd_pam4.mat"
    flags = "--modulation 4pam --samples-per-symbol 2 --train-symbols 10000 --out pon"
    cli(f"capture {file}:rxSamples --sent {file}:txSymbols {flags}")
    row = results("pon")["list-dfe"]
    assert int(row["bits"]) > 45_000
    assert float(row["ber"]) < 3.3e-3


def test_nothing_in_a_folder_is_replaced_by_another_capture_s_results(cli, files):
    command = f"{COMMAND} --samples-per-symbol 3.2"
    cli(command)
    first, fit = results("runs/capture"), td.CaptureFit.load("runs/capture")
    assert (
        "the fit was trained on their places" in cli(f"{command} --fitted runs/capture --out b").err
    )
    assert results("b")["ffe"]["bits"] == first["ffe"]["bits"]
    for folder in ("b", "mine"):
        fit.save(folder)
        assert "change --out" in cli(f"{command} --fitted runs/capture --out {folder}", 2).err
    Path("scope.csv").write_text("\n".join(Path("scope.csv").read_text().split("\n")[:-900]))
    assert "different --samples" in cli(f"{command} --out runs/capture", 2).err
    cli(command)
    assert results("runs/capture") == first != results("runs/capture-2")
