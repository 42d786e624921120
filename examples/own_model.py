"""The equalizer alone, as a layer of your own model.

An amplifier compresses the received samples. A one-parameter front end learns to undo that, from
the gradient that flows back through the equalizer.
"""

import torch
from torch import Tensor, nn

import torchdfe as td


class Receiver(nn.Module):
    def __init__(self, constellation: td.Constellation) -> None:
        super().__init__()
        self.expansion = nn.Parameter(torch.zeros(()))
        self.equalizer = td.IVDFE(constellation)

    def forward(self, samples: Tensor, taps: Tensor, noise_var: Tensor) -> Tensor:
        restored = samples * (1 + self.expansion * samples.abs().square())
        return self.equalizer(restored, taps, noise_var).llr


def train(steps: int = 60) -> tuple[float, float]:
    """Return the BER before and after training."""
    frame = td.Frame(td.Constellation("16qam"))
    link = td.Link(frame, td.Channel([0.9, 0.3 + 0.3j, -0.1j]))
    model, generator = Receiver(frame.constellation), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
    rates = []
    for _ in range(steps):
        sent = link(32, 20.0, generator)
        compressed = sent.samples / (1 + 0.2 * sent.samples.abs().square()).sqrt()
        llr = model(compressed, sent.taps, sent.noise_var)
        # An LLR is the logit of a 0.
        loss = nn.functional.binary_cross_entropy_with_logits(llr, 1.0 - sent.bits)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        rates.append(((llr < 0) != sent.bits).float().mean().item())
    return rates[0], rates[-1]


if __name__ == "__main__":
    print("BER before training {:.1e}, after {:.1e}".format(*train()))
