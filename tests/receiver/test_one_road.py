"""All that a part needs travels in arguments and results, so no wrapper changes an answer."""

import gc
import weakref
from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchdfe as td
from tests import setups
from tests.helpers import Wrapper, make_link, receive, seeded
from torchdfe.torch_private import tree_map_only

TURNS = [1, 1j, -1, (1 + 1j) / 2**0.5, 1j]
FRAMES = {
    "plain": {},
    "rotated": {"rotation": TURNS},
    "prefix": {"cyclic_prefix": 2, "blocks": 2},
    "pilots": {"pilots": 2, "blocks": 2, "scrambler": True},
    "everything": {"rotation": TURNS, "cyclic_prefix": 2, "pilots": 1, "blocks": 2},
}
EQUALIZERS = [td.IVDFE, td.IVLE, td.LouDFE, td.TVEqualizer, td.ListDFE, td.FDEqualizer]


class Spelled(Wrapper):
    """Has the documented signature, so no further keyword could pass."""

    def forward(self, samples, taps, noise_var, prior_llr, *, iteration, previous):
        return self.inner(
            samples, taps, noise_var, prior_llr, iteration=iteration, previous=previous
        )


class Forgetful(Wrapper):
    def forward(self, *inputs, **keywords):
        return self.inner(*inputs, **keywords)._replace(state=None)


@pytest.mark.parametrize("kind", EQUALIZERS)
@pytest.mark.parametrize("frame", FRAMES)
def test_a_wrapper_or_a_subclass_is_the_equalizer(frame, kind):
    if kind is td.FDEqualizer and "rotation" in FRAMES[frame]:
        return pytest.skip("fd-ep takes no rotation")

    class Subclass(kind):
        def forward(self, *inputs, **keywords):
            return super().forward(*inputs, **keywords)

    link = make_link(**FRAMES[frame])
    sent = link(6, 17.0, seeded())
    plain, *others = (
        receive(td.TurboReceiver(link.frame, equalizer, iterations=2), sent)
        for equalizer in (kind("8psk"), Subclass("8psk"), Spelled(kind("8psk")))
    )
    assert torch.equal(plain.bits, sent.bits)
    assert all(torch.equal(other.llr, plain.llr) for other in others)


def _list_with_ldpc():
    frame = td.Frame("8psk", td.LDPCCode.nr(48, 96), block_size=32)
    return td.Link(frame, "proakis-c"), td.TurboReceiver(frame, td.ListDFE("8psk"), iterations=3)


def _moved_points_among_pilots():
    link, receiver = setups.build("cancelling")
    frame = td.Frame("qpsk", link.frame.code, block_size=8, blocks=2, pilots=1)
    parts = {"canceller": receiver.canceller, "iterations": 1}
    link = td.Link(frame, link.channel, **link.impairments)
    return link, td.TurboReceiver(frame, receiver.equalizer, **parts)


def _learned_on_real_points():
    link = make_link("bpsk", channel="proakis-c")
    equalizer = td.IVDFE("bpsk", calibration=td.Calibration.load("general"))
    return link, td.TurboReceiver(link.frame, equalizer, iterations=1)


MORE = {
    x.__name__: x for x in (_list_with_ldpc, _moved_points_among_pilots, _learned_on_real_points)
}


@pytest.mark.parametrize("name", [*setups.NAMES, *MORE])
def test_every_part_gives_the_same_behind_a_wrapper(name):
    link, receiver = MORE[name]() if name in MORE else setups.build(name)
    expected = setups.transceive(link, receiver, seeded())[1]
    for owner, parts in [
        (receiver.equalizer, ["predictor", "demapper"]),
        (receiver, ["equalizer", "decoder", "estimator", "canceller"]),
    ]:
        for part in parts:
            if (inner := getattr(owner, part, None)) is not None:
                setattr(owner, part, Wrapper(inner))
    assert torch.equal(setups.transceive(link, receiver, seeded())[1], expected)


def test_a_prefix_reaches_a_compiled_equalizer():
    link = make_link(block_size=8, cyclic_prefix=2)
    sent, equalizer = link(2, 9.0, seeded()), td.FDEqualizer("8psk", self_iterations=0)
    receiver = td.TurboReceiver(link.frame, equalizer, iterations=0)
    compiled = torch.compile(receiver, fullgraph=True, backend="eager")
    torch.testing.assert_close(receive(compiled, sent).llr, receive(receiver, sent).llr)


@pytest.mark.parametrize("calibration", [None, "general"])
def test_hooks_on_a_predictor_fire_without_gradients(calibration):
    link, seen = make_link(), []
    equalizer = td.IVDFE("8psk", calibration=calibration and td.Calibration.load(calibration))
    sent = link(2, 9.0, seeded())
    with torch.no_grad():
        expected = receive(equalizer, sent).llr
        equalizer.predictor.register_forward_hook(lambda *call: seen.append(call))
        torch.testing.assert_close(receive(equalizer, sent).llr, expected, rtol=1e-3, atol=1e-3)
    assert len(seen) == equalizer.prediction_steps


class Found(NamedTuple):
    llr: torch.Tensor


class Simple(nn.Module):
    """Knows only the documented shapes, and computes with the taps."""

    def forward(self, samples, taps, noise_var, prior_llr, *, iteration, previous):
        rows, count = samples.shape
        assert (taps.shape, noise_var.shape) == ((rows, 3), (rows,))
        assert prior_llr.shape == (rows, 3 * (count - 2))
        return Found(td.IVLE("8psk")(2 * samples, 2 * taps, 4 * noise_var, prior_llr).llr)


@pytest.mark.parametrize("options", [{"pilots": 8, "blocks": 3}, {"cyclic_prefix": 2}])
def test_the_documented_shapes_hold_behind_the_tracker_and_with_a_prefix(options):
    link = make_link(**options)
    sent, tracker = link(4, 20.0, seeded()), td.ChannelTracker() if link.frame.pilots else None
    receiver = td.TurboReceiver(link.frame, Simple(), estimator=tracker, iterations=1)
    found = receiver(sent.samples) if tracker else receive(receiver, sent)
    assert torch.equal(found.bits, sent.bits)


def test_estimates_are_a_field():
    link, receiver = setups.build("estimated")
    found = receiver(link(2, 9.0, seeded()).samples)
    copy = tree_map_only(torch.Tensor, torch.clone, found._replace(prior_var=None))
    assert torch.equal(copy.estimates[1].taps.taps, found.estimates[1].taps.taps)


def test_a_given_stretch_is_taken_as_it_is():
    assert [td.IVDFE(x).stretch for x in ("16qam", "64qam")] == [32, 8]
    assert td.IVDFE("64qam", stretch=64).stretch == 64


def state_setup(fades):
    frame = td.Frame("8psk", td.ConvolutionalCode("13,15"), block_size=40)
    moving = td.FadingChannel([0, -3, -3], doppler=2e-3, antennas=2)
    link = td.Link(frame, moving if fades else td.Channel([0.5, 0.7j, 0.3 - 0.4j])).double()
    return frame, link(3, 9.0, seeded()), td.IVDFE("8psk", self_iterations=1)


@pytest.mark.parametrize("fades", [False, True])
def test_state_saves_work_and_changes_no_value_or_gradient(fades, monkeypatch):
    (frame, sent, equalizer), found, calls = state_setup(fades), [], []
    prepare = equalizer.prepare
    monkeypatch.setattr(equalizer, "prepare", lambda x: calls.append(1) or prepare(x))
    for part in (Wrapper(equalizer), Forgetful(equalizer)):
        samples, noise_var = (x.clone().requires_grad_() for x in (sent.samples, sent.noise_var))
        llr = td.TurboReceiver(frame, part, iterations=2)(samples, sent.taps, noise_var).llr
        found.append([llr, *torch.autograd.grad(llr.tanh().sum(), (samples, noise_var))])
    torch.testing.assert_close(*found)
    assert len(calls) == 1 + 3


def test_state_is_not_used_for_other_input():
    (_, sent, _), equalizer = state_setup(False), td.FDEqualizer("8psk")
    with td.value_checks(False):
        first = receive(equalizer, sent)
        found, expected = (
            equalizer(-sent.samples, *sent[3:], previous=x).llr for x in (first, None)
        )
    assert torch.equal(found, expected)
    first = receive(equalizer, sent)
    sent.samples.neg_()
    assert torch.equal(equalizer(*sent[2:], previous=first).llr, expected)


@pytest.mark.parametrize("fades", [False, True])
def test_a_reception_keeps_no_state_and_waits_for_no_collector(fades):
    frame, sent, equalizer = state_setup(fades)
    watched = []
    equalizer.register_forward_hook(lambda _, __, out: watched.append(weakref.ref(out.state)))
    gc.disable()
    try:
        with torch.no_grad():
            found = receive(td.TurboReceiver(frame, equalizer, iterations=1), sent)
        assert [x() for x in watched] == [found.detection.state] * 2 == [None] * 2
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["proakis-c-8psk-r12", "proakis-c-8psk-r12-si2"])
def test_the_kernels_that_need_no_gradient_give_what_training_sees(name):
    frame, sent, _ = state_setup(False)
    equalizer = td.IVDFE("8psk", calibration=td.Calibration.load(name))
    receiver = td.TurboReceiver(frame, equalizer, iterations=2)
    with torch.no_grad():
        found = receive(receiver, sent).llr
    torch.testing.assert_close(found, receive(receiver, sent).llr)
