"""The default receivers far from the paper's link."""

import itertools

import pytest
import torch

import torchdfe as td
from tests.helpers import TAPS, block_error_rates, complex_normal, make_link, receive, seeded
from torchdfe.link.constellation import CONSTELLATIONS
from torchdfe.link.link import send

CHANNELS = ["awgn", "proakis-a", "proakis-b", "proakis-c", "rayleigh:2", "rayleigh:5"]


@torch.no_grad()
def error_rates(link, sent, **options):
    """The BER of each pass as it is."""
    equalizer = td.IVDFE(link.frame.constellation, **options)
    receiver = td.TurboReceiver(link.frame, equalizer, best_pass=False)
    return block_error_rates(receive(receiver, sent), sent).mean(0)


@pytest.mark.parametrize("calibration", [None, "general"])
@pytest.mark.parametrize("modulation", CONSTELLATIONS)
def test_no_errors_at_60_db_in_any_iteration(modulation, calibration):
    if calibration and modulation in ("8pam", "32qam", "16apsk", "32apsk"):
        pytest.skip("it is not trained for these points")
    calibration = calibration and td.Calibration.load(calibration)
    for channel, rate in itertools.product(CHANNELS, ["1/2", "3/4", "5/6"]):
        link = make_link(modulation, "133,171" if rate == "3/4" else "7,5", channel, 128, rate=rate)
        rates = error_rates(link, link(16, 60.0, seeded()), calibration=calibration)
        assert not rates.any(), (channel, rate)


@pytest.mark.parametrize(
    ("modulation", "channel", "snrs"),
    [("256qam", "rayleigh:5", range(24, 52, 4)), ("64qam", "proakis-b", range(24, 40, 2))],
)
def test_dense_points_fall_steadily_to_no_errors(modulation, channel, snrs):
    link = make_link(modulation, "7,5", channel, 128, rate="3/4")
    rates = torch.stack([error_rates(link, link(128, snr, seeded())) for snr in snrs])
    assert (rates.diff(dim=0) <= 1e-4).all()
    assert rates[0].all()
    assert not rates[-1].any()


def test_a_given_beta_is_a_plain_floor_at_any_snr():
    link = make_link("64qam", "7,5", "proakis-b", 64)
    sent, nothing = link(4, 60.0, seeded()), torch.zeros(384)
    received = sent.samples, sent.taps, sent.noise_var, nothing
    assert td.IVDFE("64qam", beta=0.2)(*received).feedback_var.min() >= 0.2 - 1e-6
    assert not td.IVDFE("64qam")(*received).feedback_var.any()


@pytest.mark.parametrize(
    ("modulation", "channel", "esn0_db", "limit"),
    [("4pam", "proakis-b", 20.0, 0.015), ("bpsk", "proakis-c", 12.0, 0.05)],
)
def test_real_points_gain_from_iterations(modulation, channel, esn0_db, limit):
    link = make_link(modulation, "7,5", channel, 256, rate="5/6")
    sent = link(512, esn0_db, seeded())
    rates = error_rates(link, sent)
    assert rates[4] < min(rates[1], limit)
    assert error_rates(link, sent, widely_linear=False)[4] > 4 * rates[4]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "options",
    [{}, {"self_iterations": 2}, {"self_iterations": 2, "beta": 0.2}, {"calibration": "general"}],
    ids=["plain", "self-iterated", "floored", "learned"],
)
def test_gradients_are_finite_on_sparse_and_near_trivial_channels(options, seed):
    g, blocks, length = seeded(seed), 484, 2 + seed
    if "calibration" in options:
        options = {"calibration": td.Calibration.load("general")}
    # Taps that are absent, tiny or denormal, around one that is not.
    exponents = torch.randint(-25, 12, (blocks, length), generator=g).clamp(max=0)
    sizes = 10.0**exponents * (torch.rand(blocks, length, generator=g) < 0.6)
    sizes.scatter_(1, torch.randint(length, (blocks, 1), generator=g), 1.0)
    taps = sizes * complex_normal(g, blocks, length, dtype=torch.float32).sgn()
    taps[::4] = taps[::4].abs().to(taps.dtype)
    frame = make_link(["8psk", "bpsk", "16qam"][seed % 3], block_size=12).frame
    sent = send(frame, taps, blocks, torch.linspace(-20, 100.75, blocks), g)
    inputs = [x.clone().requires_grad_() for x in (sent.samples, sent.taps, sent.noise_var)]
    llr = td.TurboReceiver(frame, td.IVDFE(frame.constellation, **options), iterations=2)(
        *inputs
    ).llr
    assert all(x.isfinite().all() for x in (llr, *torch.autograd.grad(llr.sum(), inputs)))


def test_zero_taps_at_both_ends_have_finite_gradients_in_every_block(backend):
    link = make_link(channel=[0, *TAPS[:2], 0], block_size=12)
    sent = link(128, torch.linspace(30, 70, 128), seeded())
    equalizer = td.IVDFE("8psk", self_iterations=2, beta=0.2)
    inputs = [x.clone().requires_grad_() for x in (sent.samples, sent.taps, sent.noise_var)]
    llr = td.TurboReceiver(link.frame, equalizer, iterations=2)(*inputs).llr
    assert all(x.isfinite().all() for x in torch.autograd.grad(llr.sum(), inputs))


@torch.no_grad()
def failures(link, esn0_db, blocks, equalizer, seed=0):
    sent = link(blocks, esn0_db, seeded(seed))
    receiver = td.TurboReceiver(link.frame, equalizer)
    return int((receive(receiver, sent).bits != sent.bits).any(1).sum())


@pytest.mark.parametrize("code", ["7,5", "5g", None])
def test_the_default_keeps_up_with_perfect_feedback(code):
    frame = make_link("64qam", code and "7,5", block_size=256, rate=code and "3/4").frame
    frame = td.Frame("64qam", td.LDPCCode.nr(1152, 1536)) if code == "5g" else frame
    ours, perfect = (
        failures(td.Link(frame, "proakis-b"), 32.0, 512, kind("64qam"))
        for kind in (td.IVDFE, td.ClassicDFE)
    )
    assert ours <= 2 * perfect + 1


def test_the_general_calibration_does_no_harm_at_high_snr():
    link = make_link("16qam", "7,5", "proakis-c", 256)
    equalizer = td.IVDFE("16qam", calibration=td.Calibration.load("general"))
    assert failures(link, 31.0, 2048, equalizer) <= 3  # an echo that does not fade loses 20


def test_wrong_priors_that_confirm_each_other_leave_no_floor():
    link = make_link("qpsk", "7,5", "proakis-c", 256, rate="2/3")
    assert failures(link, 19.0, 2048, td.IVDFE("qpsk")) <= 1  # unclipped, about ten fail


def test_256qam_has_no_floor_under_doppler():
    frame = make_link("256qam", "7,5", block_size=256, rate="5/6").frame
    link = td.Link(frame, td.FadingChannel([0] * 5, doppler=1e-3))
    default, plain = (
        failures(link, 60.0, 512, td.IVDFE("256qam", self_iterations=count)) for count in (None, 0)
    )
    assert default == 0 < plain
