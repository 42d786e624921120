"""What is kept from one pass for the next must never be stale."""

import gc
import weakref

import pytest
import torch

import torchdfe as td
from tests.helpers import receive, seeded
from torchdfe.equalizers.blocks import as_blocks
from torchdfe.ops.eager import once

CHANNELS = {
    "fixed": lambda: td.Channel([0.5, 0.7j, 0.3 - 0.4j]),
    "fading": lambda: td.FadingChannel([0, -3, -3], doppler=2e-3, antennas=2),
}


class Forgetful(torch.nn.Module):
    """Hands its equalizer bare tensors, so that each pass starts from nothing."""

    def __init__(self, equalizer):
        super().__init__()
        self.equalizer = equalizer

    def forward(self, *inputs, iteration, previous):
        return self.equalizer(*inputs, iteration=iteration, previous=previous)


def setup(channel):
    frame = td.Frame("8psk", td.ConvolutionalCode("13,15"), block_size=40)
    link = td.Link(frame, CHANNELS[channel]()).double()
    return frame, link(3, 9.0, seeded()), td.IVDFE("8psk", self_iterations=1)


def test_once_makes_anew_for_other_blocks_keys_and_gradient_modes():
    blocks = as_blocks(torch.ones(4), [1.0], 0.1)
    first = once(blocks, "key", object)
    assert once(blocks, "key", object) is first
    assert once(blocks, "other", object) is not first
    assert once(blocks._replace(samples=-blocks.samples), "key", object) is not first
    with torch.no_grad():
        assert once(blocks, "key", object) is not first


@pytest.mark.parametrize("channel", CHANNELS)
def test_passes_that_share_their_work_give_the_values_and_gradients_of_separate_ones(channel):
    (frame, sent, equalizer), found = setup(channel), []
    for part in (equalizer, Forgetful(equalizer)):
        samples, noise_var = (x.clone().requires_grad_() for x in (sent.samples, sent.noise_var))
        llr = td.TurboReceiver(frame, part, iterations=2)(samples, sent.taps, noise_var).llr
        found.append([llr, *torch.autograd.grad(llr.tanh().sum(), (samples, noise_var))])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("channel", CHANNELS)
def test_what_is_kept_goes_with_the_blocks_and_waits_for_no_collector(channel):
    frame, sent, equalizer = setup(channel)
    receiver = td.TurboReceiver(frame, equalizer, iterations=1)
    blocks = receiver.blocks(sent.samples, sent.taps, sent.noise_var)
    with torch.no_grad():
        list(receiver.passes(blocks))
    gc.disable()
    try:
        watched = weakref.ref(blocks.noise_var)
        del blocks
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["proakis-c-8psk-r12", "proakis-c-8psk-r12-si2"])
def test_the_kernels_that_need_no_gradient_give_what_training_sees(name):
    frame, sent, _ = setup("fixed")
    equalizer = td.IVDFE("8psk", calibration=td.Calibration.load(name))
    receiver = td.TurboReceiver(frame, equalizer, iterations=2)
    with torch.no_grad():
        found = receive(receiver, sent).llr
    torch.testing.assert_close(found, receive(receiver, sent).llr)
