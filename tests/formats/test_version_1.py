"""Files that the first release wrote. They never change, and every release must open them."""

import re
import shutil
from pathlib import Path

import pytest
import torch

import torchdfe as td
from tests.cli.sweeps import counts
from tests.helpers import TAPS, read_rows
from torchdfe.cli.main import main

STORED = Path(__file__).parent / "v1"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v1"))


def test_a_finished_sweep_resumes_to_its_results(capsys):
    assert main(["eval", "--config", "eval/config.yaml"]) == 0
    for found, stored in zip(
        *(read_rows(x / "eval/results.csv") for x in (Path(), STORED)), strict=True
    ):
        assert all(found[name] == stored[name] for name in ("blocks", "bit_errors", "seconds"))
    assert "earlier revision" in capsys.readouterr().out


def test_a_sweep_of_a_changed_receiver_is_set_aside_to_grow(capsys):
    for out in ("eval", "fresh"):
        assert main(["eval", "--config", "eval/config.yaml", "--max-blocks=40", "--out", out]) == 0
    assert "computed afresh" in capsys.readouterr().err
    assert counts("eval") == counts("fresh")
    assert [row["bit_errors"] for row in read_rows("eval/set-aside.csv")] == ["12", "14"]


def test_a_sweep_plots(capsys):
    assert main(["plot", "eval", "--target", "0.01"]) == 0
    assert "above 3.00" in capsys.readouterr().out


def test_a_checkpoint_takes_more_steps(capsys):
    assert main(["train", "--config", "train/config.yaml", "--steps", "4"]) == 0
    assert re.findall(r"step (\d+) of", capsys.readouterr().out) == ["4"]


def test_a_checkpoint_resumes(capsys):
    assert main(["train", "--config", "train/config.yaml"]) == 0
    assert "Resuming" in capsys.readouterr().out
    assert td.Calibration.load("train").model == "beta"
    assert main(["train", "--config", "train/config.yaml", "--steps", "5"]) == 0
    assert td.Calibration.load("train").for_paper_receiver


def test_a_recording_decodes():
    flags = "--modulation qpsk --block-size 96 --preamble 32 --guard 4 --channel-length 2 --out ."
    assert main(["decode", "frames.cf32", *flags.split()]) == 0
    assert Path("payload.bin").read_bytes() == b"version 1"


def test_a_calibration_keeps_its_meaning():
    equalizer = td.IVDFE(
        td.Constellation("8psk"), calibration=td.Calibration.load("full.safetensors")
    )
    steps = torch.arange(6, dtype=torch.float64)
    received = torch.polar(1 + 0 * steps, steps**2), TAPS, 0.05, torch.arange(12.0).sin()
    found = equalizer(*received, iteration=2, previous=equalizer(*received))
    assert found.llr[:3].tolist() == pytest.approx([12.831567, 0.572544, -5.241313], rel=1e-4)
