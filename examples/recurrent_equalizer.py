"""A recurrent network as the equalizer of the turbo loop, with a state that it keeps.

It trains for about a minute, and is then plotted beside the IV DFE. The network ignores the taps:
it learns this one channel. Watch it with `tensorboard --logdir runs/recurrent`.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

import torchdfe as td

TAPS = [0.45 + 0.1j, 0.75, 0.3 - 0.4j]


class Output(NamedTuple):
    llr: Tensor  #: the one field that the loop needs, [B, K·Q]
    hidden: Tensor  #: comes back as `previous.hidden` in the next pass, [B, K, width]


class RecurrentEqualizer(nn.Module):
    """Updates each symbol's state from its samples and its neighbours' priors."""

    def __init__(self, bits: int, length: int, width: int = 48, reach: int = 4) -> None:
        super().__init__()
        self.bits = bits
        self.samples = nn.Conv1d(2, width, length + 2 * reach, padding=reach)
        self.priors = nn.Conv1d(bits, width, 2 * reach + 1, padding=reach, bias=False)
        # An extrinsic LLR must not depend on the symbol's own priors.
        self.register_buffer("others", torch.arange(2 * reach + 1) != reach)
        self.mix = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.cell, self.read = nn.GRUCell(width, width), nn.Linear(width, bits)

    def forward(
        self,
        samples: Tensor,
        taps: Tensor,
        noise_var: Tensor,
        prior_llr: Tensor,
        *,
        iteration: int,
        previous: Output | None,
    ) -> Output:
        beliefs = (prior_llr / 2).tanh().unflatten(1, (-1, self.bits)).mT
        weight = self.priors.weight * self.others
        features = self.samples(torch.view_as_real(samples).mT)
        features = features + nn.functional.conv1d(beliefs, weight, padding=self.priors.padding)
        state = None if previous is None else previous.hidden.flatten(0, 1)
        hidden = self.cell(self.mix(4 * features.mT).flatten(0, 1), state)
        hidden = hidden.unflatten(0, (len(samples), -1))
        return Output(self.read(hidden).flatten(1) / noise_var[:, None], hidden)


def run(out: Path, steps: int = 1500, blocks: int = 4096) -> td.SweepResult:
    torch.manual_seed(0)
    frame = td.Frame("qpsk", td.ConvolutionalCode("7,5"), block_size=64)
    link = td.Link(frame, td.Channel(TAPS))
    receivers = {
        "recurrent": td.TurboReceiver(frame, RecurrentEqualizer(2, len(TAPS)), iterations=2),
        "IV DFE": td.TurboReceiver(frame, td.IVDFE(frame.constellation), iterations=2),
    }
    trainer = Trainer(
        max_steps=steps,
        devices=1,
        gradient_clip_val=1.0,
        logger=TensorBoardLogger(out, name="training"),
        log_every_n_steps=10,
        enable_checkpointing=False,
    )
    data = td.LinkData(link, (2.0, 7.0), batch_size=32, validation_blocks=min(blocks, 512))
    trainer.fit(td.ReceiverTask(receivers["recurrent"]), data)
    receivers["recurrent"].cpu()
    result = td.sweep(receivers, link.cpu(), "1:7:1", max_blocks=blocks, tensorboard=out / "ber")
    result.plot(out / "ber.png")
    return result


if __name__ == "__main__":
    print(run(Path("runs/recurrent")))
