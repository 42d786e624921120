import json
import re
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import read_rows, run_command
from torchdfe.training.canceller_task import CancellerTask
from torchdfe.training.checkpoint import SafeCheckpointIO

LINK = (
    "--modulation 16qam --rate 3/4 --channel 0.8,0.4-0.4j,0.2j --amplifier saleh:3 --block-size 64 "
    "--iterations 2 --device cpu"
)
TRAIN = f"train --model canceller {LINK} --esn0 15:19"
BRIEF = f"{TRAIN} --batch-size 2 --validation-blocks 4"


def weights(folder):
    return SafeCheckpointIO().load_checkpoint(Path(folder, "checkpoint.safetensors"))["state_dict"]


def last_bers(folder):
    rows = read_rows(f"{folder}/results.csv")
    return [float(row["ber"]) for row in rows if row["iteration"] == "2"]


def test_the_points_gain_and_the_network_gains_more_for_another_equalizer(cli):
    cli(f"{TRAIN} --steps 80 --validation-blocks 256 --out a")
    cli(f"{BRIEF} --steps 1 --learning-rate 0 --out b")
    assert (
        "points/learned_beside_sent" in EventAccumulator("a/tensorboard").Reload().Tags()["images"]
    )
    entries = "list-dfe,list-dfe:canceller=b,list-dfe:canceller=a"
    cli(f"eval {LINK} --receiver {entries} --esn0 16 --max-blocks 2048 --target-errors 0 --out c")
    linear, points, both = last_bers("c")
    assert linear > 3 * points > 6 * both
    assert "modulation 16qam, not for this 8psk" in cli("eval --canceller a --esn0 9", 2).err
    brief = f"eval {LINK} --canceller a --esn0 9 --max-blocks 2"
    for other in ("saleh:4", "none"):
        message = f"trained for --amplifier saleh:3, and this link has {other};"
        assert message in cli(f"{brief} --amplifier {other}", 2).err
    cli(f"{brief} --amplifier none --any-amplifier")
    assert "does not apply to EXIT" in cli(f"exit {LINK} --canceller a --esn0 9", 2).err


def test_compare_measures_it_and_a_calibration_trains_behind_it(cli):
    cli(f"{BRIEF} --steps 1 --out a")
    assert (
        "--amplifier saleh:3" in cli("compare --canceller a --esn0 19 --max-blocks 32 --out b").out
    )
    bers = {row["receiver"]: float(row["ber"]) for row in read_rows("b/results.csv")}
    assert bers["learned"] < bers["tuned"] / 2
    behind = f"train {LINK} --model beta --canceller a --steps 1 --validation-blocks 4"
    cli(f"{behind} --batch-size 2 --out c")
    cli("compare --calibration c --esn0 19 --max-blocks 2 --iterations 0 --out d")
    assert ":canceller=" in read_rows("d/gain.csv")[0]["tuned_receiver"]
    assert "trained for --amplifier" in cli(f"{behind} --amplifier saleh:4", 2).err


def test_resumes_to_the_weights_of_an_unbroken_run(cli, monkeypatch):
    flags, step = f"{BRIEF} --steps 4 --validate-every 2", CancellerTask.training_step
    cli(f"{flags} --out whole")

    def interrupted(self, *batch):
        if self.global_step == 3:
            raise KeyboardInterrupt
        return step(self, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(CancellerTask, "training_step", interrupted)
        cli(f"{flags} --out broken", 130)
    assert re.findall(r"step (\d+) of 4", cli(f"{flags} --out broken").out) == ["4"]
    torch.testing.assert_close(weights("broken"), weights("whole"), rtol=0, atol=0)
    assert "different --amplifier" in cli(f"{flags} --amplifier saleh:4 --out whole", 2).err


def test_a_sweep_knows_its_canceller_by_the_weights(cli, monkeypatch):
    canceller = td.NeuralCanceller("16qam")
    canceller.save("mine.safetensors")
    flags = f"eval {LINK} --canceller mine.safetensors --esn0 16 --max-blocks 2 --out a"
    cli(flags)
    assert "Resuming" in cli(f"{flags} --amplifier Saleh:3.0 --esn0 17").out
    with monkeypatch.context() as patch:
        patch.chdir("a")
        assert "Resuming" in cli("eval --config config.yaml --out .").out
    assert len(last_bers("a")) == 2
    canceller.save("canceller.safetensors")
    assert "already holds a canceller" in cli(f"{BRIEF} --out .", 2).err
    canceller.variance_scale = 2
    canceller.save("mine.safetensors")
    assert "with a different --canceller" in cli(flags, 2).err


@pytest.mark.thorough
@pytest.mark.parametrize(
    "flags",
    [
        "--channel rayleigh:2 --doppler 1e-3 --antennas 2 --csi estimated --channel-length 4",
        "--receiver fd-ep --cyclic-prefix 2 --code 5g --rate 1/2 --rounds 5",
        "--code none --adc-bits 5 --receiver list-dfe",
    ],
)
def test_other_links_train(cli, flags):
    link = f"{LINK.replace('--rate 3/4', '')} {flags}"
    cli(f"train --model canceller {link} --steps 2 --batch-size 2 --validation-blocks 4 --out a")
    assert weights("a")["networks.0.weights.3"].any()
    cli(f"eval {link} --canceller a --esn0 30 --max-blocks 4 --out b")
    assert last_bers("b")[0] < 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eval --esn0 9 --amplifier saleh", "as in saleh:3"),
        ("eval --esn0 9 --amplifier rapp:3,0", "from 0.1 to 1000"),
        ("eval --esn0 9 --roll-off 0.3", "--roll-off needs an --amplifier"),
        ("eval --esn0 9 --canceller nowhere", "no canceller at nowhere"),
        ("train --model canceller --modulation qpsk,8psk", "one modulation"),
        ("train --model canceller --block-clip 1", "does not apply to a canceller"),
    ],
)
def test_mistakes_are_named(cli, line, message):
    assert message in cli(line, 2).err


def test_bench_times_the_canceller(cli):
    flags = "--only canceller --batch-size 2 --block-size 16 --seconds 0 --device cpu --json"
    rows = json.loads(cli(f"bench {flags}").out)["results"]
    assert [row["subject"] for row in rows] == ["with the canceller"] * 2


@pytest.mark.thorough
def test_two_processes_train_on_different_blocks(cli):
    cli(f"{BRIEF} --steps 3 --out one")
    done = run_command(*BRIEF.split(), "--steps", 3, "--devices", 2, "--out", "two")
    assert done.returncode == 0, done.stderr
    points = td.NeuralCanceller.load("one").points, td.NeuralCanceller.load("two").points
    torch.testing.assert_close(*points)
    with pytest.raises(AssertionError):
        torch.testing.assert_close(weights("two"), weights("one"))
