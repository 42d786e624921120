from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdfe as td
from tests.helpers import run_command
from torchdfe.training import task
from torchdfe.training.checkpoint import SafeCheckpointIO

SMALL = (
    "train --rate 2/3 --esn0 17:21 --block-size 64 --iterations 2 --batch-size 32 --device cpu "
    "--validation-blocks 256"
)


def weights(folder):
    return SafeCheckpointIO().load_checkpoint(Path(folder, "checkpoint.safetensors"))["state_dict"]


def test_a_short_run_lowers_the_validation_loss_and_its_file_works(cli):
    cli(f"{SMALL} --steps 50 --validate-every 30 --out a")
    board = EventAccumulator("a/tensorboard").Reload()
    losses = board.Scalars("validation/loss")
    assert [point.step for point in losses] == [0, 30, 50]
    assert losses[-1].value < 0.95 * losses[0].value
    expected = {"loss/total", "learned/beta/2", "ber_at_esn0_17.5_dB/iteration_2_analytic"}
    assert expected <= set(board.Tags()["scalars"])
    assert board.Tags()["images"]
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
    assert "Resuming" in cli(f"{flags} --out broken").out
    torch.testing.assert_close(weights("broken"), weights("whole"), rtol=0, atol=0)
    assert "different --steps" in cli(f"{flags} --steps 10 --out broken", 2).err
    Path("broken/checkpoint.safetensors").write_bytes(b"cut")
    assert "cannot resume" in cli(f"{flags} --out broken", 2).err


def test_a_loss_that_is_not_finite_stops_the_run(cli, monkeypatch):
    measure = task.measure_losses

    def poisoned(receiver, sent):
        losses = measure(receiver, sent)
        return losses._replace(
            variance=losses.variance * (torch.nan if torch.is_grad_enabled() else 1)
        )

    monkeypatch.setattr(task, "measure_losses", poisoned)
    assert "step 0: the loss is not finite" in cli(f"{SMALL} --model beta --out a", 2).err
    assert not td.Calibration.load("a").beta_logit.any()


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
