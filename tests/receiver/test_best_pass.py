from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchdfe as td
from tests import setups
from tests.helpers import TAPS, block_error_rates, complex_normal, make_link, receive, seeded
from torchdfe.receiver.best_pass import distance
from torchdfe.receiver.turbo_receiver import arguments

CODE = td.ConvolutionalCode
FRAMES = {
    "punctured": ("8psk", CODE("13,15"), {"rate": "3/4"}),
    "three outputs": ("256qam", CODE("25,33,7"), {"scrambler": True}),
    "prefix": ("bpsk", CODE("7,5"), {"cyclic_prefix": 3, "blocks": 2, "scrambler": True}),
    "recursive": ("qpsk", CODE("13,15", recursive=True), {}),
    "inverted": ("qpsk", CODE("171,-133", termination="tail-biting"), {}),
    "unterminated": ("8psk", CODE("7,5", termination="none"), {"rate": "2/3"}),
    "uncoded": ("16qam", None, {"scrambler": True}),
    "ldpc": ("qpsk", td.LDPCCode.nr(20, 44), {}),
    "pilots": ("8psk", CODE("13,15"), {"pilots": 3, "rotation": [1j, 0.6 + 0.8j]}),
}
CHANNELS = {
    "short": td.Channel(TAPS),
    "long": td.Channel(complex_normal(seeded(), 70)),
    "fading": td.FadingChannel([0, -3], doppler=1e-2, antennas=2),
}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("name", FRAMES)
def test_the_distance_is_that_from_what_a_link_would_send(name, channel, backend):
    modulation, code, layout = FRAMES[name]
    frame = td.Frame(modulation, code, block_size=23, **layout)
    link = td.Link(frame, CHANNELS[channel]).double()
    sent, clean = (link(19, esn0, seeded()) for esn0 in (7.0, 200.0))
    samples = sent.samples.roll(1, 0)
    expected = (samples - clean.samples).abs().square().flatten(1).sum(1) / sent.noise_var
    with td.use_backend(backend):
        found = distance(frame, sent.bits, samples, sent.taps, sent.noise_var)
    torch.testing.assert_close(found, expected)


@torch.no_grad()
def test_the_papers_receiver_loses_its_floor_and_no_message_changes():
    link = make_link("8psk", "7,5", "proakis-c", 256, rate="5/6")
    sent, equalizer = link(1024, 27.0, seeded()), td.IVDFE("8psk", beta=0.2)
    best, own = (
        receive(td.TurboReceiver(link.frame, equalizer, best_pass=x), sent) for x in (True, False)
    )
    failed, before = ((block_error_rates(x, sent) > 0).sum(0) for x in (best, own))
    assert before[-1] > max(10, 5 * failed[-1])
    assert (failed.diff() <= 0).all()
    assert torch.equal(best.detection.llr, own.detection.llr)
    is_from = (best.llr[:, :, None] == own.llr[:, None]).all(3)
    assert is_from.tril().any(2).all()


class Spoiled(NamedTuple):
    info_llr: torch.Tensor
    extrinsic_llr: torch.Tensor


class Spoiling(nn.Module):
    """Turns the first bit of some frames in the last pass, and hides any count of checks."""

    def __init__(self, decoder):
        super().__init__()
        self.decoder = decoder

    def forward(self, llr, *, iteration, previous):
        info, extrinsic, *_ = self.decoder(llr)
        if iteration:
            info = info.clone()
            info[::2, 0] *= -1
        return Spoiled(info, extrinsic)


@pytest.mark.parametrize(
    "name", ["iv-le", "punctured", "ldpc", "prefix", "fading", "estimated", "rotated", "cancelling"]
)
def test_a_spoiled_pass_is_not_reported(name):
    link, receiver = setups.build(name)
    receiver.decoder = Spoiling(receiver.decoder)
    receiver.early_stop = lambda last: torch.arange(len(last.info_llr)) == 1
    sent = link(8, 25.0, seeded())
    given = arguments(receiver, sent)
    assert torch.equal(receiver(*given).bits, sent.bits)
    *_, last = receiver.passes(receiver.blocks(*given))
    assert ((last.decoded.info_llr < 0) != sent.bits).sum() == 4
    receiver.best_pass = False
    assert (receiver(*given).bits != sent.bits).sum() == 4


def test_both_candidates_are_judged_on_the_latest_estimate():
    class Shrinking(nn.Module):
        """Claims far more noise in the second pass, which shrinks all distances."""

        def forward(self, samples, symbols, *, iteration, previous):
            return td.ChannelEstimate(sent.taps.expand(8, -1), sent.noise_var * 30**iteration)

    link = make_link("qpsk")
    sent, decoder = link(8, 20.0, seeded()), Spoiling(td.BCJR(link.frame.code))
    parts = {"estimator": Shrinking(), "iterations": 1}
    receiver = td.TurboReceiver(link.frame, td.IVLE("qpsk"), decoder, **parts)
    assert torch.equal(receiver(sent.samples).bits, sent.bits)


def test_an_ldpc_decoder_is_judged_by_its_checks():
    frame = td.Frame("16qam", td.LDPCCode.nr(200, 400), block_size=100)
    sent = td.Link(frame, "proakis-c")(32, 19.0, seeded())
    receiver = td.TurboReceiver(frame, td.IVDFE("16qam"))
    passes = list(receiver.passes(receiver.blocks(*sent[2:])))
    checks = torch.stack([x.decoded.unsatisfied for x in passes])
    latest_least = 4 - checks.flip(0).argmin(0)
    assert (latest_least < 4).any()
    own = torch.stack([x.decoded.info_llr for x in passes])
    assert torch.equal(passes[-1].info_llr, own[latest_least, torch.arange(32)])
