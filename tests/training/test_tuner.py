import torch
from lightning.pytorch import Trainer
from lightning.pytorch.tuner import Tuner

import torchdfe as td
from tests.helpers import make_link


def test_lightning_scales_the_batch_size(tmp_path):
    link, sizes = make_link("qpsk", block_size=8), []
    beta = torch.nn.Parameter(torch.tensor([0.2]))
    receiver = td.TurboReceiver(link.frame, td.IVDFE("qpsk", beta=beta), iterations=1)

    class Cramped(td.ReceiverTask):
        def training_step(self, sent, *_):
            sizes.append(len(sent.bits))
            if sizes[-1] > 20:
                raise RuntimeError("CUDA out of memory.")
            return super().training_step(sent)

    task, data = Cramped(receiver), td.LinkData(link, 6.0, epoch_steps=3, validation_blocks=4)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=2, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    found = Tuner(trainer).scale_batch_size(task, datamodule=data, steps_per_trial=1)
    assert found == data.batch_size == 16
    trainer.fit(task, data)
    assert sizes[-2:] == [16, 16]
