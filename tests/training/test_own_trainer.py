import contextlib

import pytest
import torch
from lightning.pytorch import Trainer

import torchdfe as td
from tests.helpers import make_link


class Scaled(torch.nn.Module):
    """A receiver for uncoded BPSK that starts with the wrong sign, and keeps what it saw."""

    def __init__(self):
        super().__init__()
        self.gain, self.seen = torch.nn.Parameter(torch.tensor(-1.0)), []

    def forward(self, samples, taps, noise_var):
        if self.training:
            self.seen.append(samples[0, 0].item())
        return self.gain * samples.real


def fit(receiver, link, checkpoint=None, **options):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    trainer = Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)
    data = td.LinkData(link, (4, 8), batch_size=8, epoch_steps=4, validation_blocks=32)
    trainer.fit(td.ReceiverTask(receiver, learning_rate=0.5), data, ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize("group", [1, 2])
def test_an_own_receiver_learns_on_fresh_blocks_and_resumes(group, tmp_path):
    link, whole, broken = make_link("bpsk", None, "awgn"), Scaled(), Scaled()
    trainer = fit(whole, link, max_epochs=6, accumulate_grad_batches=group)
    assert trainer.callback_metrics["validation/ber"] < 0.03
    validated = trainer.callback_metrics["validation/loss"].item()
    (tested,) = trainer.test(trainer.model, trainer.datamodule, verbose=False)
    assert tested["test/ber"] < 0.03
    assert tested["test/loss"] != validated  # on other blocks
    assert len(set(whole.seen)) == 24
    fit(broken, link, max_epochs=2, accumulate_grad_batches=group).save_checkpoint(tmp_path / "a")
    fit(broken, link, tmp_path / "a", max_epochs=6, accumulate_grad_batches=group)
    assert broken.seen == whole.seen


@pytest.mark.parametrize("beta", [0, 50])
def test_an_own_predictor_trains_through_the_loop_and_under_the_floor(beta):
    class Share(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.logit = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, equalized_var, statistics):
            return equalized_var * self.logit.sigmoid()

    link, predictor = make_link(), Share()
    equalizer = td.IVDFE(link.frame.constellation, predictor=predictor, beta=beta)
    with pytest.warns(UserWarning, match="floor β hides") if beta else contextlib.nullcontext():
        fit(td.TurboReceiver(link.frame, equalizer, iterations=1), link, max_epochs=1)
    assert 0 < predictor.logit.abs() < 2


def test_nothing_to_train_is_refused():
    equalizer = td.IVDFE(td.Constellation("8psk"), calibration=td.Calibration.load("general"))
    with pytest.raises(td.InputError, match="requires_grad_"):
        td.ReceiverTask(td.TurboReceiver(make_link().frame, equalizer))
