"""What the second release stored at rates whose patterns were catastrophic."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import torchdfe as td
from tests.helpers import read_rows

STORED = Path(__file__).parent / "v1_rates"
BURST = "--modulation qpsk --code 133,171 --block-size 99 --preamble 32 --guard 4"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def counts(folder):
    (row,) = read_rows(f"{folder}/results.csv")
    return int(row["blocks"]), int(row["bit_errors"])


def test_a_sweep_grows_as_that_release_grew_it(cli):
    for _ in range(2):  # the second reads the config that the first wrote
        assert "catastrophic" in cli("eval --config eval/config.yaml --max-blocks 32").err
        blocks, errors = counts("eval")
        assert blocks == 32
        # Ties abound in that code, and rounding decides them.
        assert errors == pytest.approx(204, abs=40)


def test_new_counts_are_never_added_to_it(cli):
    again = "eval --config eval/config.yaml --max-blocks 32 --rate 3/4"
    assert "it has 3/4-v1" in cli(again, status=2).err
    assert counts("eval") == (16, 106)
    assert not cli(f"{again} --out new").err
    assert counts("new")[1] < 30
    cli("eval --config new/config.yaml")
    cli("eval --config eval/config.yaml --out new", status=2)


def test_a_checkpoint_goes_on_with_its_patterns(cli):
    cli("train --config train/config.yaml --steps 3 --rate 2/3,3/4", status=2)
    assert "Resuming" in cli("train --config train/config.yaml --steps 3").out
    assert td.Calibration.load("train").trained_for["rate"] == "2/3,3/4-v1"


@pytest.mark.parametrize("file", ["frames.cf32", "raw.cf32 --raw"])
def test_a_recording_decodes_with_the_flags_that_sent_it(cli, file):
    assert "5/6-v1" in cli(f"decode {file} {BURST} --rate 5/6 --channel-length 2 --out .").out
    assert Path("payload.bin").read_bytes()[:11] == b"old pattern"


@pytest.mark.parametrize("raw", ["", "--raw"])
@pytest.mark.parametrize("rate", ["5/6", "5/6-v1"])
def test_noisy_recordings_of_both_patterns_are_told_apart(cli, rate, raw):
    rng = np.random.default_rng(0)
    Path("in.bin").write_bytes(message := rng.bytes(100))
    cli(f"transmit in.bin {BURST} --rate {rate} {raw} --out tx.cf32")
    parts = np.fromfile("tx.cf32", np.float32)
    (parts + 0.2 * rng.standard_normal(len(parts), np.float32)).tofile("rx.cf32")
    said = cli(f"decode rx.cf32 {BURST} --rate 5/6 {raw} --channel-length 2 --out .").out
    assert ("5/6-v1" in said) == (rate != "5/6")
    assert Path("payload.bin").read_bytes()[:100] == message


def test_a_state_dict_brings_its_pattern_and_its_length():
    frame = td.Frame("qpsk", td.ConvolutionalCode("133,171"), rate="5/6", block_size=10)
    own, receiver = frame.state_dict(), td.TurboReceiver(frame, td.IVLE("qpsk"))
    with pytest.warns(UserWarning, match="catastrophic"):
        frame.load_state_dict(safetensors.torch.load_file(STORED / "frame.safetensors"))
    bits = (torch.arange(11) % 3 == 0).byte()
    assert "".join(map(str, frame.encode(bits).tolist())) == "01101000101111100111"
    assert torch.equal(receiver(frame(bits), [1.0], 0.1).bits, bits)
    frame.load_state_dict(own)
    assert frame.info_bits == 10
