import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import TAPS, block_error_rates, complex_normal, make_link, receive, seeded
from torchdfe.estimation.doppler_smoother import Smoother
from torchdfe.estimation.soft_pilots import in_chunks
from torchdfe.receiver.estimation import estimate_error


def estimating(frame, iterations=2, **options):
    equalizer, tracker = td.IVDFE(frame.constellation), td.ChannelTracker(**options)
    return td.TurboReceiver(frame, equalizer, iterations=iterations, estimator=tracker)


@pytest.mark.parametrize(("size", "doppler"), [(100, 0.0), (200, 2**-10), (900, 2**-9)])
def test_the_smoother_is_the_posterior_of_a_gaussian_process(size, doppler):
    g, time = seeded(), np.arange(size)
    kernel = np.exp(-2 * (np.pi * doppler * (time[:, None] - time)) ** 2)
    strengths, vectors = np.linalg.eigh(kernel)
    gains = vectors * strengths.clip(0) ** 0.5 @ complex_normal(g, size, 2).numpy()
    regressors = complex_normal(g, size, 2).numpy() * (time % 20 < 6)[:, None]
    samples = (regressors * gains).sum(1) + 0.3 * complex_normal(g, size).numpy()
    inverse = np.linalg.inv(kernel * (regressors @ regressors.conj().T) + 0.09 * np.eye(size))
    across = kernel * regressors[:, 0].conj()
    weights = torch.full((1, size), 1 / 0.09, dtype=torch.float64)
    chunked = in_chunks(torch.tensor(regressors)[None], 16)
    smoother = Smoother(chunked, torch.tensor(samples)[None], weights)
    lines, errors = smoother.smooth(torch.tensor([doppler]).double())
    found, errors = smoother.at(lines).flatten(1, 2)[:, :size], errors[:, time // 16]
    expected = 1 - np.einsum("ij,ij->i", across @ inverse, across.conj()).real
    assert (abs(found[0, :, 0].numpy() - across @ inverse @ samples) ** 2 / expected).mean() < 0.1
    assert errors[0, :, 0].mean().item() == pytest.approx(expected.mean(), rel=0.1)


@pytest.mark.parametrize("spread_hz", [1.0, 5.0])
@torch.no_grad()
def test_it_finds_the_noise_the_delays_and_the_doppler_and_knows_its_error(spread_hz):
    frame = make_link(block_size=32, blocks=120, pilots=16).frame
    sent = td.Link(frame, td.FadingChannel.watterson(2.5, spread_hz), length=16)(3, 16.0, seeded())
    received, noise_var = estimating(frame)(sent.samples), sent.noise_var[0].item()
    first, _, last = received.estimates
    assert last.noise_floor.mean().item() == pytest.approx(noise_var, rel=0.1)
    assert 2400 * last.doppler_spread.mean().item() == pytest.approx(spread_hz, rel=0.45)
    assert last.powers[..., [0, 6]].sum() > 0.99 * last.powers.sum()
    errors = [estimate_error(one.taps, sent.taps).mean().item() for one in (first, last)]
    assert errors[1] < min(0.5 * errors[0], 0.05 * noise_var)
    for one, error in zip((first, last), errors, strict=True):
        assert 0.4 < (one.noise_var - one.noise_floor[..., None]).mean() / error < 2
    assert block_error_rates(received, sent)[:, -1].mean() < 1e-3


@torch.no_grad()
def test_soft_symbols_beat_the_pilots_alone():
    frame = make_link(block_size=128, pilots=15).frame
    sent = td.Link(frame, td.FadingChannel([0] * 3, doppler=3e-3), length=6)(64, 20.0, seeded())
    again, alone = (
        (estimating(frame, reestimate=x)(sent.samples).bits != sent.bits).any(1).sum()
        for x in (True, False)
    )
    assert again < 0.6 * alone


@pytest.mark.parametrize(
    ("modulation", "channel"),
    [
        ("256qam", "awgn"),
        ("64qam", "proakis-c"),
        ("bpsk", "rayleigh:5"),
        ("4pam", td.Channel(TAPS, antennas=2)),
    ],
)
@torch.no_grad()
def test_no_errors_at_60_db_at_any_scale(modulation, channel):
    frame = make_link(modulation, block_size=64, pilots=31).frame
    sent = td.Link(frame, channel, length=16)(6, 60.0, seeded())
    for scale in (1e-6, 1e6):
        assert torch.equal(estimating(frame, 1)(scale * sent.samples).bits, sent.bits)


def test_finite_with_gradients_from_noise_alone_to_no_noise_and_with_a_dead_antenna():
    frame = make_link(block_size=40, pilots=8).frame
    channel = td.FadingChannel([0, -3], doppler=1e-3, antennas=2)
    sent = td.Link(frame, channel, length=4)(5, torch.tensor([-40, 0, 20, 60, torch.inf]), seeded())
    samples = sent.samples.clone()
    samples[2, 1] = 0
    receiver = estimating(frame)
    receiver.early_stop = True
    received = receiver(samples.requires_grad_())
    assert received.llr.isfinite().all()
    assert torch.equal(received.bits[2:], sent.bits[2:])
    (through_taps,) = torch.autograd.grad(
        received.estimates[0].taps.taps.real.sum(), samples, retain_graph=True
    )
    assert through_taps.any()
    assert torch.autograd.grad(received.llr.sum(), samples)[0].isfinite().all()


def test_gradcheck_of_the_smoother():
    g, weights = seeded(), torch.ones(1, 40).double()
    inputs = [complex_normal(g, 1, 40, *shape).requires_grad_() for shape in [(2,), ()]]
    assert torch.autograd.gradcheck(
        lambda x, y: Smoother(in_chunks(x, 16), y, weights).smooth(weights[0, :1] / 256),
        inputs,
        fast_mode=True,
    )


def test_ones_own_estimator_sees_only_samples_and_soft_symbols():
    seen = []

    class Oracle(torch.nn.Module):
        def forward(self, samples, symbols, *, iteration, previous):
            seen.append((samples, symbols, iteration, previous))
            return td.ChannelEstimate(sent.taps, sent.noise_var)

    link = make_link(channel="rayleigh:3", pilots=3)
    sent, frame = link(2, 20.0, seeded()), link.frame
    received = td.TurboReceiver(frame, td.IVDFE("8psk"), iterations=1, estimator=Oracle())(
        sent.samples
    )
    known = receive(td.TurboReceiver(frame, td.IVDFE("8psk"), iterations=1), sent)
    assert torch.equal(received.llr, known.llr)
    assert "estimates" in received._fields
    assert (len(received.estimates), known.estimates) == (2, ())
    (samples, first, _, nothing), (_, second, iteration, previous) = seen
    assert (samples.shape, nothing, iteration) == ((2, 1, 32), None, 1)
    assert previous.taps is sent.taps
    assert not frame.data(first.mean).any()
    assert torch.equal(first.mean[:, :3], sent.symbols[:, :3])
    assert first.variance[0].tolist() == [0] * 3 + [1] * 24 + [0] * 3
    torch.testing.assert_close(second.mean, sent.symbols, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((torch.ones(2, 40), TAPS, 0.1), "give it only the samples"),
        ((torch.ones(2, 40),), "too few pilots: estimating 9 taps takes at least 18"),
        ((torch.ones(2, 20),), "32 symbols give"),
        ((torch.ones(2, 132),), "taps to estimate is 101, past the limit"),
        ((torch.zeros(2, 33),), "all zero"),
    ],
)
def test_bad_input(inputs, message):
    with pytest.raises(td.InputError, match=message):
        estimating(make_link(pilots=4).frame)(*inputs)


def harmed(kind, start, count, sent):
    samples = sent.samples.clone()
    noise = complex_normal(seeded(1), *samples.shape).to(samples)[..., start : start + count]
    hit = samples[..., start : start + count]
    hit[:] = {"zeros": 0, "noise": 0.1 * noise, "spike": hit + 4, "crash": 1e6 * noise}[kind]
    return samples


@pytest.mark.parametrize(
    ("kind", "start", "count"),
    [
        *[("zeros", 0, 28), ("zeros", 9000, 1100), ("zeros", 12_000, 300), ("zeros", 5000, 3)],
        *[("noise", 0, 28), ("noise", 4000, 500), ("noise", 9900, 200)],
        *[("spike", 9990, 1), ("crash", 17, 1), ("crash", 9950, 100), ("crash", 15_000, 40)],
    ],
)
@torch.no_grad()
def test_a_dropout_or_a_spike_costs_only_the_symbols_that_it_hits(kind, start, count):
    frame = td.Frame("4pam", None, block_size=8000, pilots=10_000, pilot_positions=range(10_000))
    sent = td.Link(frame, td.Channel([1, 0.4, 0.1]))(1, 23.0, seeded())
    receiver = td.TurboReceiver(frame, td.ListDFE("4pam"), estimator=td.ChannelTracker())
    received = receiver(harmed(kind, start, count, sent))
    wrong = 10_000 + (received.bits != sent.bits)[0, frame.codeword_index].nonzero()[:, 0] // 2
    assert [x for x in wrong.tolist() if not start - 4 <= x < start + count + 4] == []
    assert received.estimates[0].doppler_spread < 2e-5
    assert received.estimates[0].noise_floor.item() == pytest.approx(10**-2.3, rel=0.1)


@pytest.mark.parametrize("kind", ["zeros", "noise", "crash"])
@torch.no_grad()
def test_the_code_fills_in_what_is_erased_from_a_fading_channel(kind):
    frame = make_link(block_size=32, blocks=60, pilots=16).frame
    sent = td.Link(frame, td.FadingChannel.watterson(2.5, 1.0), length=8)(2, 22.0, seeded())
    received = estimating(frame)(harmed(kind, 1000, 150, sent))
    assert torch.equal(received.bits, sent.bits)
    last = received.estimates[-1]
    is_erased = last.noise_var[:, 0] > 100
    assert is_erased[:, 1000:1150].float().mean() > 0.8
    assert is_erased.sum(1).max() < 180
    assert 2400 * last.doppler_spread.max() < 2.5


@torch.no_grad()
def test_the_zeros_of_a_channel_without_noise_are_not_erased():
    frame = td.Frame("bpsk", None, block_size=400, pilots=40)
    sent = td.Link(frame, td.Channel([1, 1]))(1, torch.inf, seeded())
    symbols = td.SoftSymbols(sent.symbols, torch.zeros(1, 480))
    assert td.ChannelTracker()(sent.samples[:, None], symbols).noise_var.max() < 1e-3


@torch.no_grad()
def test_no_spread_declares_a_static_channel():
    frame = make_link(block_size=32, blocks=20, pilots=16).frame
    sent = td.Link(frame, td.FadingChannel([0, -3], doppler=2e-4))(2, 30.0, seeded())
    free, static = (estimating(frame, max_spread=x)(sent.samples).estimates[-1] for x in (1e-2, 0))
    assert free.doppler_spread.all()
    assert not static.doppler_spread.any()
    taps = static.taps.taps
    torch.testing.assert_close(taps, taps[:, :, :1].expand_as(taps))
