import copy
import math

import pytest
import torch
from torch import nn

import torchdfe as td
from tests.helpers import TAPS, block_error_rates, make_link, normal, receive, seeded
from torchdfe.build.receivers import EQUALIZERS, build_receivers
from torchdfe.link.link import send
from torchdfe.settings.groups import ReceiverSettings
from torchdfe.training.data import random_channels

VARIANTS = {name: {"name": name} for name in EQUALIZERS} | {
    "bit-wise": {"predictor": "bit"},
    "self-iterated": {"self_iterations": 2},
    "learned": {"calibration": "proakis-c-8psk-r12-si2"},
    "early-stop": {"early_stop": True},
}
every_variant = pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)


def build(frame, name="iv-dfe-ep", iterations=2, **settings):
    return build_receivers([name], frame, ReceiverSettings(iterations=iterations, **settings))[name]


def leaves(*tensors):
    return tuple(tensor.clone().requires_grad_() for tensor in tensors)


@every_variant
def test_gradcheck_through_the_whole_receiver(variant):
    link = make_link(block_size=4, rate="2/3").double()
    sent, receiver = link(2, 7.0, seeded()), build(link.frame, iterations=1, **variant).double()
    inputs = leaves(sent.samples, sent.taps, sent.noise_var)
    assert torch.autograd.gradcheck(lambda *x: receiver(*x).llr, inputs, fast_mode=True)


def test_gradcheck_of_priors_and_beta(backend):
    link = make_link(block_size=3).double()
    sent = link(1, 15.0, seeded())

    def detect(samples, prior, beta):
        equalizer = td.IVDFE(link.frame.constellation, beta=beta)
        return equalizer(samples, sent.taps, sent.noise_var, prior).llr

    inputs = leaves(sent.samples, normal(seeded(), 1, 9), torch.tensor(0.9).double())
    assert torch.autograd.gradcheck(detect, inputs)
    assert torch.autograd.grad(detect(*inputs).sum(), inputs[2])[0] != 0


@pytest.mark.parametrize(
    ("blocks", "channel", "size"),
    [(1, TAPS, 9), (65, "rayleigh:3", 9), (3, [1j], 9), (2, "rayleigh:6", 4)],
)
@pytest.mark.parametrize("name", ["iv-dfe-ep", "iv-le", "tv-dfe-ep"])
def test_backends_agree_at_awkward_sizes(name, blocks, channel, size):
    link = make_link(channel=channel, block_size=size).double()
    sent, receiver, found = link(blocks, 8.0, seeded()), build(link.frame, name), []
    for backend in ("torch", "numba"):
        inputs = leaves(sent.samples.T.contiguous(), sent.taps.conj(), sent.noise_var)
        with td.use_backend(backend):
            llr = receiver(inputs[0].T, inputs[1].conj(), inputs[2]).llr
        found.append([llr, *torch.autograd.grad(llr.tanh().sum(), inputs)])
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)


@every_variant
@pytest.mark.parametrize("taps", [TAPS, [0, *TAPS[:2], 0]], ids=["plain", "zero-ends"])
def test_finite_from_minus_20_db_to_no_noise(variant, taps):
    link = make_link(channel=taps, block_size=12)
    sent = link(7, torch.tensor([-20, 0, 20, 40, 60, 80, math.inf]), seeded())
    inputs = leaves(sent.samples, sent.taps, sent.noise_var)
    received = build(link.frame, **variant)(*inputs)
    gradients = torch.autograd.grad(received.llr.sum(), inputs)
    assert all(x.isfinite().all() for x in (received.llr, *gradients))
    assert torch.equal(received.bits[3:], sent.bits[3:])


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "64qam"])
def test_full_blocks_on_proakis_c_stay_finite(modulation, backend):
    link = make_link(modulation, "7,5", "proakis-c", 256 if backend == "numba" else 40)
    sent = link(12, torch.tensor([*range(-20, 90, 10), math.inf]), seeded())
    inputs = leaves(sent.samples, sent.taps, sent.noise_var)
    llr = build(link.frame, iterations=4)(*inputs).llr
    assert all(x.isfinite().all() for x in (llr, *torch.autograd.grad(llr.sum(), inputs)))


@pytest.mark.parametrize("length", [2, 5, 12])
def test_the_floor_does_not_make_the_loop_unstable_at_high_snr(length):
    frame, g = make_link("16qam", "7,5", block_size=256, rate="5/6").frame, seeded(length)
    sent = send(frame, random_channels(64, length, g), 64, torch.linspace(50, 80, 64), g)
    inputs = leaves(sent.samples, sent.taps, sent.noise_var)
    received = build(frame, iterations=4)(*inputs)
    assert block_error_rates(received, sent)[:, -1].mean() < 1e-3
    assert all(x.isfinite().all() for x in torch.autograd.grad(received.llr.sum(), inputs))


@every_variant
@pytest.mark.parametrize("size", [1e4, math.inf])
def test_finite_with_certain_priors_even_wrong_ones(variant, size):
    link = make_link(block_size=8)
    sent, equalizer = link(3, 10.0, seeded()), build(link.frame, **variant).equalizer
    inputs = leaves(
        sent.samples, sent.taps, sent.noise_var, size * normal(seeded(), 3, 24).sign().float()
    )
    llr = equalizer(*inputs, iteration=1, previous=equalizer(*inputs)).llr
    assert all(x.isfinite().all() for x in (llr, *torch.autograd.grad(llr.sum(), inputs)))


@every_variant
def test_scale_changes_no_decision(variant):
    link = make_link()
    sent, receiver = link(32, 6.0, seeded()), build(link.frame, **variant)
    expected = receive(receiver, sent).bits
    assert (expected != sent.bits).any()
    for scale in (1e-4, 1e4):
        scaled = receiver(sent.samples * scale, sent.taps * scale, sent.noise_var * scale**2)
        assert torch.equal(scaled.bits, expected)


@every_variant
def test_any_leading_dimensions(variant):
    link = make_link(channel="rayleigh:3")
    sent, receiver = link(6, 9.0, seeded()), build(link.frame, **variant)
    flat = receive(receiver, sent).llr
    nested = receiver(sent.samples.view(2, 3, -1), sent.taps.view(2, 3, -1), sent.noise_var[0])
    torch.testing.assert_close(nested.llr, flat.view(2, 3, 3, -1))
    assert nested.detection.llr.shape == (2, 3, 72)
    alone = receiver(sent.samples[4].numpy(), sent.taps[4].tolist(), sent.noise_var[4].item())
    torch.testing.assert_close(alone.llr, flat[4], rtol=1e-3, atol=1e-3)
    assert receiver(sent.samples[:0], sent.taps[0], 0.1).llr.shape == (0, *flat.shape[1:])


@every_variant
def test_the_path_without_gradients_gives_the_same_result(variant):
    link = make_link(channel="rayleigh:3").double()
    sent, receiver = link(20, 9.0, seeded()), build(link.frame, **variant)
    with torch.no_grad():
        found = receive(receiver, sent).llr
    torch.testing.assert_close(found, receive(receiver, sent).llr, rtol=1e-7, atol=1e-7)


def test_casts_copies_and_state_dicts_leave_nothing_behind():
    link = make_link("16qam")
    receiver = build(link.frame, beta=0.3, predictor="bit")
    sent = copy.deepcopy(link).double()(3, 9.0, seeded())
    assert sent.samples.dtype == torch.complex128
    expected = receive(receiver, sent).llr
    other = build(make_link(range(16), seed=5).frame, beta=0.1, predictor="bit")
    other.load_state_dict(receiver.state_dict())
    for twin in (other, copy.deepcopy(receiver).half().to(torch.float64)):
        torch.testing.assert_close(receive(twin, sent).llr, expected, rtol=0, atol=0)
    assert link.frame.constellation.float().double().points[0].item() == pytest.approx(
        (1 + 1j) / 10**0.5, abs=1e-15
    )
    moved = nn.ModuleList([link, receiver]).to("meta")
    assert not [
        x for module in moved.modules() for x in vars(module).values() if torch.is_tensor(x)
    ]
    assert all(x.is_meta for x in moved.buffers())


def test_self_iterations_and_early_stopping_on_a_complex_channel():
    link = make_link("16qam", channel=[0.3j, 0.6, -0.6 + 0.3j, 0.1 - 0.35j], block_size=256)
    sent = link(256, 12.0, seeded())
    plain, swept, stopped = (
        receive(build(link.frame, iterations=4, **settings), sent)
        for settings in ({}, {"self_iterations": 2}, {"early_stop": True})
    )
    first = [block_error_rates(one, sent)[:, 0].mean() for one in (plain, swept)]
    assert first[1] < 0.8 * first[0]
    frozen = (stopped.llr[:, -1] == stopped.llr[:, -2]).all(1)
    assert 0 < frozen.sum() < 256
    assert torch.equal(stopped.bits[frozen], sent.bits[frozen])
    torch.testing.assert_close(stopped.llr[~frozen], plain.llr[~frozen], rtol=0.02, atol=0.2)


def test_users_modules_fit_the_three_interfaces():
    class Slicer(nn.Module):
        def forward(self, samples, taps, noise_var, prior_llr, *, iteration, previous):
            return td.Detection(4 * samples.real / noise_var[:, None])

    class Repetition(nn.Module):
        info_bits, coded_bits = 4, 8

        def forward(self, bits):
            return bits.repeat(1, 2)

    class Combiner(nn.Module):
        def forward(self, llr):
            return td.Decoded(llr[:, :4] + llr[:, 4:], llr.roll(4, 1))

    class Half(nn.Module):
        def forward(self, equalized_var, statistics):
            return equalized_var / 2

    frame = td.Frame(td.Constellation("bpsk"), Repetition(), block_size=9)
    sent = td.Link(frame, td.Channel("awgn"))(5, 7.0, seeded())
    received = receive(td.TurboReceiver(frame, Slicer(), Combiner(), llr_scale=0.5), sent)
    assert torch.equal(received.bits, sent.bits)
    assert received.feedback_var is None
    whole = receive(td.TurboReceiver(frame, Slicer(), Combiner()), sent)
    torch.testing.assert_close(2 * received.llr, whole.llr)
    found = td.IVDFE(frame.constellation, predictor=Half())(sent.samples, sent.taps, 0.4)
    torch.testing.assert_close(found.feedback_var, torch.full((5,), 0.4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": torch.ones(2, 25)}, "samples has 25 values a block"),
        ({"samples": torch.full((2, 26), math.nan)}, "samples contains NaN"),
        ({"samples": torch.ones(2, 26).half()}, "samples must be in single or double"),
        ({"samples": "y"}, "samples must be numbers"),
        ({"taps": torch.zeros(3)}, "taps are all zero"),
        ({"taps": torch.ones(5, 3)}, "taps has shape"),
        ({"taps": torch.full((3,), 1e-20)}, "taps have an energy"),
        ({"noise_var": -0.1}, "noise_var must not be negative"),
        ({"noise_var": math.nan}, "noise_var contains"),
        ({"noise_var": torch.ones(3)}, "noise_var has shape"),
        ({"noise_var": 1j}, "noise_var must be real"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    good = {"samples": torch.ones(2, 26), "taps": TAPS, "noise_var": 0.1}
    with pytest.raises(td.InputError, match=message):
        build(make_link().frame)(**good | change)


def test_value_checks_can_be_turned_off():
    with td.value_checks(False):
        assert build(make_link().frame)(torch.ones(26), TAPS, -1.0).llr.shape == (3, 33)
