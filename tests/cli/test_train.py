import os
import re
import signal
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import read_rows, run_command
from torchdfe.settings.base import read_yaml
from torchdfe.training import receiver_task, task
from torchdfe.training.checkpoint import SafeCheckpointIO

SMALL = (
    "train --rate 2/3 --esn0 17:21 --block-size 64 --iterations 2 --batch-size 32 --device cpu "
    "--validation-blocks 256"
)


def weights(folder):
    return SafeCheckpointIO().load_checkpoint(Path(folder, "checkpoint.safetensors"))["state_dict"]


def test_a_short_run_lowers_the_validation_loss_and_its_file_works(cli):
    done = cli(f"{SMALL} --steps 50 --validate-every 30 --out a")
    board = EventAccumulator("a/tensorboard").Reload()
    losses = board.Scalars("validation/loss")
    assert [point.step for point in losses] == [0, 30, 50]
    assert losses[-1].value < 0.95 * losses[0].value
    assert f"Kept step {min(losses, key=lambda point: point.value).step} " in done.out
    expected = {"loss/total", "learned/beta/2", "ber_at_esn0_17.5_dB/iteration_2_analytic"}
    assert expected <= set(board.Tags()["scalars"])
    assert board.Tags()["images"]
    rates = [point.value for point in board.Scalars("step/learning_rate")]
    assert 0.01 > rates[0] > rates[-1] > 0 < board.Scalars("step/gradient_norm")[0].value
    assert read_yaml(Path("a/tensorboard/hparams.yaml"))["rate"] == "2/3"
    assert td.Calibration.load("a").trained_for["rate"] == "2/3"
    cli("eval --calibration a/calibration.safetensors --esn0 19 --max-blocks 8")


def test_resumes_to_the_weights_of_an_unbroken_run(cli, monkeypatch):
    flags, step = (
        f"{SMALL} --model beta --steps 9 --validate-every 3",
        task.CalibrationTask.training_step,
    )
    cli(f"{flags} --out whole")

    def interrupted(self, *batch):
        if self.global_step == 5:
            raise KeyboardInterrupt
        return step(self, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(task.CalibrationTask, "training_step", interrupted)
        cli(f"{flags} --out broken", 130)
    assert re.findall(r"step (\d+) of 9", cli(f"{flags} --out broken").out) == ["6", "9"]
    torch.testing.assert_close(weights("broken"), weights("whole"), rtol=0, atol=0)

    def terminated(self, *batch):
        if self.global_step == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(self, *batch)

    with monkeypatch.context() as patch:
        patch.setattr(task.CalibrationTask, "training_step", terminated)
        assert "terminated" in cli(f"{flags} --out ended", 143).err
    assert SafeCheckpointIO().load_checkpoint("ended/checkpoint.safetensors")["global_step"] == 4
    cli(f"{flags} --out ended")
    torch.testing.assert_close(weights("ended"), weights("whole"), rtol=0, atol=0)
    assert "different --steps" in cli(f"{flags} --steps 8 --out broken", 2).err
    saved = (path := Path("broken/checkpoint.safetensors")).read_bytes()
    for damaged in (b"cut", saved[:-4] + b"lost"):
        path.write_bytes(damaged)
        assert "cannot resume" in cli(f"{flags} --out broken", 2).err


def test_more_steps_continue_the_run(cli):
    flags = f"{SMALL} --model beta --validate-every 2 --validation-blocks 8"
    cli(f"{flags} --steps 3")
    before = weights("runs/train")["beta_logit"]
    assert re.findall(r"step (\d+) of", cli(f"{flags} --steps 4").out) == ["4"]
    assert not torch.equal(weights("runs/train")["beta_logit"], before)
    assert re.findall(r"step (\d+) of", cli(f"{flags} --steps 9").out) == ["6", "8", "9"]
    assert "runs/train-2" in cli(f"{flags} --steps 1").out


def test_a_recipe_by_name_and_a_run_that_gains_nothing(cli):
    flags = "--model beta --steps 1 --block-size 16 --validation-blocks 4 --learning-rate 0"
    warning = cli(f"train --config proakis-c-8psk-r56 {flags}").err
    assert re.search("no step beat the start.*--learning-rate is 0", warning)
    assert td.Calibration.load("runs/train").trained_for["rate"] == "5/6"
    assert "Resuming" in cli(f"train --config runs/train/config.yaml {flags}").out
    assert "Did you mean 'general'" in cli("train --config generl", 2).err


def test_a_predictor_learns_under_the_floor_and_by_default_has_none(cli):
    flags = f"{SMALL} --model predictor --steps 20 --learning-rate 0.1"
    done = cli(f"{flags} --beta 2 --out a")
    first, last = map(float, re.findall(r"prediction error ([\d.]+)", done.out))
    assert last < 0.7 * first
    assert "the floor hides the prediction in 100%" in done.err
    assert td.Calibration.load("a").beta == [2]
    brief = f"{flags} --steps 1 --validation-blocks 4"
    assert "only --variance-weight" in cli(f"{brief} --beta 2 --variance-weight 0 --out b").err
    cli(f"{brief} --receiver iv-dfe-app --out c")
    cli("compare --calibration c --esn0 20 --max-blocks 4 --out d")
    learned = [row for row in read_rows("d/prediction.csv") if row["predictor"] == "learned"]
    assert all(row["raw_var"] == row["predicted_var"] for row in learned)


def test_compare_takes_its_link_from_the_calibration(cli):
    Path("far").mkdir()
    Path("far/h.txt").write_text("1\n0.5j")
    link = "--channel far/h.txt --modulation qpsk --code 13,15 --rate 3/4 --block-size 16"
    cli(f"train {link} --esn0 3:5 --model beta --steps 1 --validation-blocks 4 --out a")
    small = "compare --max-blocks 2 --iterations 0 --calibration"
    assert "--modulation qpsk" in cli(f"{small} a --rate 2/3 --out b").out
    found = read_yaml(Path("b/config.yaml"))
    assert [found[key] for key in ("code", "rate", "block_size")] == ["13,15", "2/3", "16"]
    assert (found["channel"], len(found["esn0"])) == (str(Path("far/h.txt").absolute()), 3)
    Path("far/h.txt").unlink()
    assert "h.txt, which is not here; give --channel" in cli(f"{small} a", 2).err


def test_a_loss_that_is_not_finite_stops_the_run(cli, monkeypatch):
    measure = receiver_task.measure_losses

    def poisoned(receiver, sent):
        losses = measure(receiver, sent)
        return losses._replace(
            variance=losses.variance * (torch.nan if torch.is_grad_enabled() else 1)
        )

    monkeypatch.setattr(receiver_task, "measure_losses", poisoned)
    assert "step 0: the loss is not finite" in cli(f"{SMALL} --model beta --out a", 2).err
    assert not td.Calibration.load("a").beta_logit.any()


@pytest.mark.thorough
def test_two_processes_train_on_different_blocks(cli):
    flags = f"{SMALL} --model beta --modulation 8psk,16qam --channel random --steps 4"
    cli(f"{flags} --out one")
    done = run_command(*flags.split(), "--devices", 2, "--out", "two")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("step 4 of 4") == 1
    assert len(list(Path("two/tensorboard").glob("events*"))) == 1
    # With the same blocks on both ranks, the mean gradient would be that of one process.
    with pytest.raises(AssertionError):
        torch.testing.assert_close(weights("two"), weights("one"))
