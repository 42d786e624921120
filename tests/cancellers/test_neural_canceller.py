import json

import pytest
import safetensors.torch
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torchdfe as td
from tests.helpers import TAPS, complex_normal, normal, receive, seeded
from torchdfe.link.response import convolve


def amplified(modulation="16qam", code="13,15", channel=None, **framing):
    frame = td.Frame(
        modulation, code and td.ConvolutionalCode(code), **{"block_size": 64} | framing
    )
    return td.Link(frame, channel or td.Channel(TAPS), amplifier=td.SalehAmplifier(3))


def fitted(link, **options):
    canceller = td.NeuralCanceller(link.frame.constellation, **options)
    canceller.fit_points(link.frame, link(128, 100.0, seeded(1)))
    return canceller


def shaken(canceller):
    generator = seeded(2)
    with torch.no_grad():
        for values in canceller.parameters():
            values += 0.05 * normal(generator, *values.shape)
    return canceller


def receiver_of(link, canceller, equalizer=td.ListDFE, **options):
    parts = {"canceller": canceller, "iterations": 2} | options
    return td.TurboReceiver(link.frame, equalizer(canceller.constellation), **parts)


def cross_entropy(receiver, sent):
    return binary_cross_entropy_with_logits(receive(receiver, sent).llr[:, -1], 1.0 - sent.bits)


@pytest.mark.parametrize("sees_samples", [False, True])
@pytest.mark.parametrize("equalizer", [td.ListDFE, td.IVDFE])
@pytest.mark.parametrize("fading", [False, True])
def test_a_new_one_changes_nothing(fading, equalizer, sees_samples):
    channel = td.FadingChannel([0, -3], doppler=1e-3, antennas=2) if fading else None
    link = amplified("64qam", channel=channel, block_size=24, pilots=3 * fading)
    sent, canceller = (
        link(3, 20.0, seeded()),
        td.NeuralCanceller("64qam", sees_samples=sees_samples),
    )
    plain = td.TurboReceiver(link.frame, equalizer("64qam"), iterations=2)
    with torch.no_grad():
        found = receive(receiver_of(link, canceller, equalizer), sent).llr
        assert torch.equal(found, receive(plain, sent).llr)


@pytest.mark.parametrize("layout", [{}, {"pilots": 2, "rotation": [1, 1j, -1]}])
def test_it_finds_moved_points_and_leaves_the_sent_ones(layout):
    frame = td.Frame("16qam", td.ConvolutionalCode("13,15"), block_size=64, **layout).double()
    before = frame.constellation.points
    moved = before + 0.1 * complex_normal(seeded(), 16)
    sent = td.Link(frame, td.Channel("rayleigh:3")).double()(32, 10.0, seeded())
    labels = (frame.data(sent.symbols)[..., None] - before).abs().argmin(-1)
    samples = convolve(frame.place(moved[labels]), sent.taps)
    canceller = td.NeuralCanceller(frame.constellation).double()
    canceller.fit_points(frame, sent._replace(samples=samples))
    torch.testing.assert_close(canceller.points, moved, atol=1e-4, rtol=0)
    assert torch.equal(frame.constellation.points, before)
    # The equalizer's points have unit power, and the samples are scaled to suit them.
    nothing = td.SoftSymbols(0 * sent.symbols, torch.ones(1))
    cleaned = canceller(samples, sent.taps, 0.1, nothing).samples
    rms = moved.abs().square().mean().sqrt()
    found = cleaned * rms, canceller.constellation.points * rms
    torch.testing.assert_close(found, (samples, moved), atol=1e-3, rtol=0)


def test_real_points_stay_on_their_line():
    canceller = fitted(amplified("4pam"))
    assert canceller.constellation.is_real
    assert canceller.points.abs().max() < td.Constellation("4pam").points.abs().max() - 0.03


def test_moved_points_take_no_short_cut_of_their_name():
    link = amplified("64qam", code=None, block_size=16)
    sent, moved = link(4, 25.0, seeded()), fitted(link).constellation
    found, plain = (td.ListDFE(x)(*sent[2:]).llr for x in (moved, td.Constellation(moved.points)))
    torch.testing.assert_close(found, plain, atol=0.05, rtol=0.01)


def test_pilots_inside_a_segment_stand_on_the_moved_points():
    frame = td.Frame("16qam", block_size=40, pilot_positions=[7, 19, 20, 30]).double()
    moved = td.Constellation(frame.constellation.points + 0.15 * complex_normal(seeded(), 16))
    other = td.Frame(moved, block_size=40, pilot_positions=[7, 19, 20, 30])
    sent = td.Link(other, td.Channel(TAPS)).double()(4, 20.0, seeded())
    found, expected = (
        receive(td.TurboReceiver(x, td.ListDFE(moved)), sent) for x in (frame, other)
    )
    torch.testing.assert_close(found.llr, expected.llr)


def test_it_takes_a_calibration_of_the_sent_points():
    link = amplified(rate="3/4")
    sent, canceller = link(32, 14.0, seeded()), fitted(link)
    equalizer = td.IVDFE(canceller.constellation, calibration=td.Calibration.load("general"))
    with torch.no_grad():
        both = cross_entropy(td.TurboReceiver(link.frame, equalizer, canceller=canceller), sent)
        assert both < cross_entropy(td.TurboReceiver(link.frame, td.IVDFE("16qam")), sent)


def test_wrong_points_are_refused_by_name():
    link = amplified()
    canceller = fitted(link)
    with pytest.raises(td.InputError, match=r"ListDFE\(canceller.constellation\)"):
        td.TurboReceiver(link.frame, td.ListDFE("16qam"), canceller=canceller)
    with pytest.raises(td.InputError, match="modulation 16qam, not for this 16psk"):
        receiver_of(amplified("16psk"), canceller)


def test_it_learns_a_square_law_through_the_equalizer_without_a_code():
    frame, generator = td.Frame("4pam", block_size=64), seeded()
    link = td.Link(frame, td.Channel([1, 0.6, -0.2]))

    def draw(blocks):
        sent = link(blocks, 20.0, generator)
        bent = sent.samples.real + 0.12 * (sent.samples.real.square() - 1)
        return sent._replace(samples=bent + 0j, noise_var=sent.noise_var + 0.04)

    canceller = td.NeuralCanceller("4pam", sees_samples=True, real=True, passes=2, width=8)
    receiver, held_out = receiver_of(link, canceller, iterations=1), draw(64)
    before, optimizer = (
        cross_entropy(receiver, held_out),
        torch.optim.Adam(receiver.parameters(), 0.02),
    )
    for _ in range(60):
        optimizer.zero_grad()
        cross_entropy(receiver, draw(16)).backward()
        optimizer.step()
    assert cross_entropy(receiver, held_out) < 0.6 * before
    assert all(network.weights[-1].any() for network in canceller.networks)


@pytest.mark.parametrize("sees_samples", [False, True])
def test_gradients_scale_and_branches(sees_samples):
    canceller = shaken(td.NeuralCanceller("qpsk", sees_samples=sees_samples, width=4))
    generator = seeded()
    samples, taps = complex_normal(generator, 2, 7), complex_normal(generator, 2, 3)
    mean, variance = complex_normal(generator, 2, 5), normal(generator, 2, 5).abs() + 0.1
    noise_var = torch.tensor([0.05, 2.0], dtype=torch.float64)

    def run(samples, taps, noise_var, mean=mean, variance=variance):
        return canceller(samples, taps, noise_var, td.SoftSymbols(mean, variance))

    inputs = [x.requires_grad_() for x in (samples, taps, noise_var, mean, variance)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    one, scaled = run(*inputs), run(30 * samples, 30 * taps, 900 * noise_var)
    assert not torch.allclose(one.samples, samples)
    torch.testing.assert_close(tuple(scaled), (30 * one.samples, 900 * one.noise_var))
    response = td.ChannelResponse(taps[:, None, None].expand(-1, 2, 7, -1))
    twice = run(samples[:, None].expand(-1, 2, -1), response, noise_var)
    torch.testing.assert_close((twice.samples[:, 1], twice.noise_var), tuple(one))
    with pytest.raises(td.InputError, match=r"got \[2, 6\], \[2, 5\] and 3 taps"):
        run(samples[:, 1:], taps, noise_var)


def test_early_stopping_and_half_precision():
    link = amplified()
    sent, canceller = link(40, torch.linspace(8, 20, 40), seeded()), shaken(fitted(link, width=4))
    with torch.no_grad():
        whole = receive(receiver_of(link, canceller), sent)
        stopped = receive(receiver_of(link, canceller, early_stop=True), sent)
        halved = receive(receiver_of(link, canceller).half(), sent)
    running = (whole.llr[:, :-1].abs().amin(2) < 11).all(1)
    assert 0 < running.sum() < 40
    torch.testing.assert_close(stopped.llr[running], whole.llr[running], atol=0.05, rtol=0.01)
    assert (halved.llr - whole.llr).abs().median() < 0.1


@pytest.fixture
def stored(tmp_path):
    link = amplified(td.Constellation(complex_normal(seeded(), 8)))
    canceller = shaken(fitted(link, sees_samples=True, passes=2, width=4, kernels=(3, 1)))
    canceller.variance_scale = 1.3
    canceller.save(tmp_path / "canceller.safetensors")
    return link, canceller, tmp_path / "canceller.safetensors"


def test_its_file_holds_all_of_it(stored):
    link, canceller, path = stored
    sent, loaded = link(2, 15.0, seeded()), td.NeuralCanceller.load(path.parent)
    with torch.no_grad():
        found, expected = (receive(receiver_of(link, x), sent).llr for x in (loaded, canceller))
    assert torch.equal(found, expected)
    assert not any(x.requires_grad for x in loaded.parameters())


@pytest.mark.parametrize(
    ("metadata", "options", "weights", "message"),
    [
        ({"version": "2"}, {}, {}, "format version 2"),
        ({"format": "torchdfe-calibration"}, {}, {}, "not a torchdfe canceller"),
        ({"description": "[]"}, {}, {}, "damaged"),
        ({}, {"width": 5}, {}, "damaged.*size mismatch"),
        ({}, {"width": 512, "kernels": [257] * 32}, {}, "damaged.*past the limit"),
        ({}, {}, {"levels.values": torch.zeros(4)}, "damaged"),
        ({}, {}, {"learned_points.values": torch.ones(8, 2)}, "damaged.*repeated"),
        ({}, {}, {"networks.0.biases.0": torch.full((4,), torch.nan)}, "NaN"),
    ],
)
def test_a_damaged_file_is_refused(stored, metadata, options, weights, message):
    _, canceller, path = stored
    description = canceller.description()
    description["options"] |= options
    sound = {"format": "torchdfe-canceller", "version": "1", "description": json.dumps(description)}
    safetensors.torch.save_file(canceller.state_dict() | weights, path, sound | metadata)
    with pytest.raises(td.InputError, match=message):
        td.NeuralCanceller.load(path)
