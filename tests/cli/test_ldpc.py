import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import yaml

import torchdfe as td
from tests.helpers import read_rows

QC = "6 3 17\n1 5 -1 0 -1 -1\n7 2 11 0 0 -1\n3 -1 9 -1 0 0\n"  # 51 of 102 bits
LINK = "--modulation qpsk --channel 0.8,0.4-0.4j,0.2j --iterations 1"


@pytest.fixture
def matrix(cli):
    Path("my.qc").write_text(QC)


def test_a_file_sets_the_block_size_and_its_run_resumes_until_it_changes(cli, matrix):
    line = "eval --code my.qc --modulation 16qam --codeword-blocks 2 --esn0 10 --out a"
    cli(f"{line} --max-blocks 4 --batch-size 4")
    row = read_rows("a/results.csv")[0]
    assert float(row["esn0_db"]) - float(row["ebn0_db"]) == pytest.approx(2.926, abs=1e-3)  # 51/26
    assert "Resuming" in cli("eval --config a/config.yaml --max-blocks 8").out
    Path("my.qc").write_text(QC.replace("11", "12"))
    assert "different --code" in cli(f"{line} --max-blocks 12 --batch-size 4", 2).err


def test_the_decoders_options_are_each_receivers_own(cli):
    entries = "iv-le,iv-le:rounds=1,iv-le:check-rule=min-sum"
    cli(f"eval {LINK} --code 5G --rate 0.6 --receiver {entries} --ebn0 3 --max-blocks 32 --out a")
    rows = [row for row in read_rows("a/results.csv") if row["iteration"] == "1"]
    usual, one_round, min_sum = (int(row["bit_errors"]) for row in rows)
    assert usual < one_round
    assert min_sum not in (usual, one_round)
    assert float(rows[0]["esn0_db"]) == pytest.approx(3.789, abs=1e-3)  # 307 bits in 256 symbols


def test_fading_with_estimation(cli):
    flags = "--channel rayleigh:2 --doppler 1e-3 --csi estimated --channel-length 3 --antennas 2"
    cli(f"eval {LINK} {flags} --code 5g --early-stop --esn0 12 --max-blocks 8 --out a")
    assert float(read_rows("a/results.csv")[-1]["ber"]) == 0


def test_train_compare_and_exit(cli, matrix):
    sizes = "--steps 2 --batch-size 4 --validation-blocks 4 --model beta --rounds 3"
    cli(f"train {LINK} --code my.qc --esn0 3:5 {sizes} --out a")
    assert "my.qc" in cli("compare --calibration a/calibration.safetensors --max-blocks 4").out
    cli(f"exit {LINK} --code 5g --rate 1/3 --esn0 3 --blocks 8 --points 2 --out b")
    curve = [row for row in read_rows("b/exit.csv") if row["name"] == "decoder"]
    # A good code is nearly a step at its rate.
    assert float(curve[8]["extrinsic"]) < 0.1
    assert float(curve[22]["extrinsic"]) > 0.95


@pytest.mark.parametrize("code", ["5g --rate 2/3", "my.qc --modulation bpsk --raw"])
def test_transmit_and_decode(cli, matrix, code):
    Path("a.txt").write_text("Low density. " * 20)
    cli(f"transmit a.txt --code {code} --out a.cf32")
    cli(f"decode a.cf32 --code {code} --check-rule min-sum --out a")
    assert Path("a/payload.bin").read_text().startswith("Low density. " * 20)


def test_reproduce_draws_published_curves_beside_ours(cli, matrix):
    settings = {"iterations": 1, "max_blocks": 8, "channel": "awgn", "ebn0": "0,12"}
    recipe = {"kind": "ldpc", "settings": settings, "curves": [{"modulation": "qpsk"}]}
    Path("tiny.yaml").write_text(yaml.safe_dump(recipe))
    rows = ["QPSK,A,1,2,1e-2", "QPSK,A,1,4,1e-4", "QPSK,B,1,5,0.1", "QPSK,C,9,1,0", "8-PSK,D,1,1,0"]
    Path("b.csv").write_text("\n".join(["modulation,equalizer,turbo_iteration,ebn0_db,ber", *rows]))
    out = " ".join(cli("reproduce tiny.yaml --matrix my.qc --published b.csv --out a").out.split())
    assert "A, the best published 3.00" in out
    assert "0.00 to 12.00" in out
    assert Path("a/tiny.png").stat().st_size > 10_000
    assert "only to" in cli("reproduce 3 --matrix my.qc", 2).err


@pytest.mark.thorough
def test_bench(cli):
    found = json.loads(cli("bench --only ldpc --batch-size 16 --seconds 0 --json").out)
    assert len(found["results"]) == 4 + 2 * ("sionna" in found["peers"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--code ldpc", "5g or a file"),
        ("--code codes/my.xyz", "5g or a file"),
        ("--code other.alist", "there is no file other.alist"),
        ("--code 5g --rate 3/2", "between 0 and 1"),
        ("--code 5g --rate 0.995", "never finds"),
        ("--code 5g --rate 1/0", "between 0 and 1"),
        ("--code 5g --block-size 65536", "past the limit of 131,072"),
        ("--code 5g --termination tail-biting", "only to a convolutional code"),
        ("--code 5g --block-size 0", "at least 1"),
        ("--code my.qc --rate 1/2", "whose matrix sets it"),
        ("--code my.qc --block-size 10", "holds 30 bits, but the code has 102"),
        ("--receiver iv-le:rounds=3", "only to an LDPC code"),
    ],
)
def test_bad_flags(cli, matrix, flags, message):
    assert message in cli(f"eval --esn0 3 {flags}", 2).err


def test_a_run_from_before_its_matrix_was_turned_round_is_not_added_to(cli):
    np.save("h.npy", td.LDPCCode.nr(20, 60).matrix.toarray().T)
    line = f"eval {LINK} --code h.npy --esn0 3 --batch-size 4 --out a"
    with mock.patch("torchdfe.runs.folder.is_turned_round", return_value=False):
        cli(f"{line} --max-blocks 4")
    assert "different --code" in cli(f"{line} --max-blocks 8", 2).err
