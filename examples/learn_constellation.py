"""Eight points learn their places for a channel with inter-symbol interference.

The gradient reaches them through the transmitter, the channel, the equalizer and the decoder.
"""

import torch
from torch import Tensor, nn

import torchdfe as td

TAPS = [0.5, 0.7 + 0.3j, -0.2 + 0.35j]
ESN0_DB = 9.0


def build(points: Tensor) -> tuple[td.Link, td.TurboReceiver]:
    frame = td.Frame(td.Constellation(points), td.ConvolutionalCode("7,5"), block_size=48)
    receiver = td.TurboReceiver(frame, td.IVDFE(frame.constellation), iterations=2)
    return td.Link(frame, td.Channel(TAPS)), receiver


@torch.no_grad()
def bit_error_rate(points: Tensor) -> float:
    # A new receiver, because its prediction table is made for the points that it starts with.
    link, receiver = build(points.detach())
    sent = link(4096, ESN0_DB, torch.Generator().manual_seed(1))
    bits = receiver(sent.samples, sent.taps, sent.noise_var).bits
    return (bits != sent.bits).float().mean().item()


def train(steps: int = 40) -> tuple[float, float]:
    """Return the BER before and after training, from points drawn at random."""
    generator = torch.Generator().manual_seed(0)
    points = nn.Parameter(torch.randn(8, dtype=torch.complex64, generator=generator))
    link, receiver = build(points)
    before, optimizer = bit_error_rate(points), torch.optim.Adam([points], lr=0.05)
    for _ in range(steps):
        sent = link(32, ESN0_DB, generator)
        llr = receiver(sent.samples, sent.taps, sent.noise_var).llr[:, -1]
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(llr, 1.0 - sent.bits).backward()
        nn.utils.clip_grad_norm_([points], 0.1)
        optimizer.step()
    return before, bit_error_rate(points)


if __name__ == "__main__":
    print("BER before training {:.1e}, after {:.1e}".format(*train()))
