"""Links with their receivers, between them every kind of part. A new part adds a line.

The tests of half precision and of a second device run each.
"""

import shlex

import torch

import torchdfe as td
from tests.helpers import TAPS, seeded
from torchdfe.build.channels import build_link
from torchdfe.build.receivers import build_receivers, is_estimated
from torchdfe.cli.flags import parse
from torchdfe.receiver.turbo_receiver import arguments
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.receivers import EQUALIZERS

SMALL = "--modulation qpsk --code 13,15 --block-size 16 --iterations 1 --channel 0.8,0.4-0.4j,0.2j"
FADING = "--channel rayleigh:2 --doppler 1e-3"

FLAGS = {
    **{name: f"--receiver {name}" for name in EQUALIZERS},
    "uncoded": "--code none --modulation 4pam --channel proakis-b",
    "punctured": "--rate 3/4 --scrambler --early-stop --predictor bit",
    "tail-biting": "--termination tail-biting --self-iterations 1",
    "ldpc": "--code 5g --rate 1/2 --block-size 48 --rounds 3 --early-stop",
    "calibrated": "--calibration general",
    "prefix": "--receiver fd-ep --calibration fd-general --cyclic-prefix 2 --codeword-blocks 2",
    "calibrated list": "--receiver list-dfe --calibration list-general",
    "fading": f"{FADING} --antennas 2 --rician-k 1 --stretch 8",
    "oversampled": "--channel watterson:1,2 --samples-per-symbol 2 --receiver list-dfe",
    "impaired": "--amplifier saleh:3 --adc-bits 8",
    "estimated": f"{FADING} --csi estimated --channel-length 3 --codeword-blocks 2",
}


def _of_flags(flags):
    settings = parse(EvalSettings, "eval", "", shlex.split(f"{SMALL} --esn0 0 {flags}"))
    link = build_link(settings)
    estimated = is_estimated(settings, link.frame, link.length)
    return link, *build_receivers(settings.receiver, link.frame, settings, estimated).values()


def _trainable():
    points = torch.nn.Parameter(torch.tensor([1 + 0.3j, -0.2 + 1.1j, 0.1 - 0.9j, -1.2 - 0.1j]))
    frame = td.Frame(td.Constellation(points), td.ConvolutionalCode("13,15"), block_size=16)
    channel = td.Channel(torch.nn.Parameter(torch.tensor(TAPS)))
    beta = torch.nn.Parameter(torch.tensor([0.25]))
    equalizer = td.IVDFE(frame.constellation, beta=beta)
    return td.Link(frame, channel), td.TurboReceiver(frame, equalizer, iterations=1)


def _rotated():
    code = td.Codewords(td.ConvolutionalCode("13,15"), 5, count=2)
    frame = td.Frame(
        "qpsk", code, block_size=16, pilots=[1j, 0.6 - 0.8j], rotation=[1j, 0.8 + 0.6j]
    )
    response = torch.tensor(TAPS) * torch.linspace(1, 2, 4)[:, None] ** (1j * torch.arange(3))
    link = td.Link(frame, td.MeasuredChannel(response, spacing=16))
    return link, td.TurboReceiver(frame, td.IVLE("qpsk"), iterations=1)


def _cancelling():
    link, _ = _of_flags("--amplifier rapp:3,2")
    canceller, generator = td.NeuralCanceller("qpsk", sees_samples=True, width=4), seeded()
    canceller.fit_points(link.frame, link(16, 30.0, generator))
    for weight in canceller.parameters():  # a new one would change nothing
        torch.nn.init.normal_(weight, std=0.1, generator=generator)
    equalizer = td.IVLE(canceller.constellation)
    return link, td.TurboReceiver(link.frame, equalizer, iterations=1, canceller=canceller)


BUILDERS = {"trainable": _trainable, "rotated": _rotated, "cancelling": _cancelling}
NAMES = [*FLAGS, *BUILDERS]


def build(name):
    """Return a link and a receiver that share their frame."""
    return BUILDERS[name]() if name in BUILDERS else _of_flags(FLAGS[name])


def transceive(link, receiver, generator):
    """Return what was sent, and the last pass's LLRs."""
    sent = link(4, 9.0, generator)
    return sent, receiver(*arguments(receiver, sent)).llr[:, -1]
