"""Fading against its closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdfe as td
from tests.helpers import complex_normal, seeded
from torchdfe.link.pulses import path_responses


def gains(count, times, **options):
    return td.FadingChannel([0], **options)(count, seeded(), symbols=times).taps[:, 0, :, 0]


@pytest.mark.parametrize("doppler", [1e-3, 0.04])
@pytest.mark.parametrize(
    ("spectrum", "closed_form"),
    [
        ("jakes", lambda x: special.j0(2 * np.pi * x)),
        ("gaussian", lambda x: np.exp(-((np.pi * x) ** 2) / 2)),
    ],
)
def test_the_autocorrelation(spectrum, closed_form, doppler):
    found = gains(600, round(3 / doppler), doppler=doppler, spectrum=spectrum)
    lags = np.arange(0, 2 / doppler, 0.2 / doppler).round().astype(int)
    for lag in lags:
        measured = (found[:, lag:] * found[:, : found.shape[1] - lag].conj()).mean().item()
        assert measured == pytest.approx(closed_form(doppler * lag), abs=0.07)


def test_wattersons_spectrum_is_gaussian_and_its_two_paths_are_equal_and_independent():
    channel = td.FadingChannel.watterson(2.5, 10.0)
    taps = channel(48, seeded(), symbols=2**13).taps[:, 0, : 2**13]
    assert channel.length == 7
    assert not taps[..., 1:6].any()
    paths = taps[..., [0, 6]].flatten(0, 1)
    torch.testing.assert_close(
        paths.mH @ paths / len(paths), torch.eye(2) / 2 + 0j, atol=0.03, rtol=0
    )
    power = torch.fft.fft(taps[..., 0] * torch.hann_window(2**13)).abs().square().mean(0)
    hertz = torch.fft.fftfreq(2**13, 1 / 2400)
    for low, high in [(0, 5), (5, 10), (10, 15), (-15, -10)]:
        share = power[(hertz >= low) & (hertz < high)].sum() / power.sum()
        assert share == pytest.approx(np.diff(stats.norm.cdf([low, high], scale=5))[0], rel=0.2)
    assert power[hertz.abs() > 25].sum() < 1e-4 * power.sum()


def test_hf_poor_is_2_ms_and_1_hz():
    channel = td.FadingChannel.watterson("HF-Poor")
    powers = channel(2000, seeded(), symbols=1).taps.abs().square().mean((0, 1, 2))
    assert channel.doppler == 1 / 2400
    assert powers[0].item() == pytest.approx(0.5, abs=0.04)
    assert powers.sum().item() == pytest.approx(1, abs=0.06)
    assert powers[1:].argmax() == 4


@pytest.mark.parametrize("factor", [0, 4])
@pytest.mark.parametrize("time", [0, 15])  # on a knot of the interpolation, and between two
def test_the_envelope_is_rayleigh_or_rician(factor, time):
    envelope = gains(3000, 16, doppler=1e-3, rician_k=factor)[:, time].abs()
    law = stats.rice(math.sqrt(2 * factor), scale=math.sqrt(0.5 / (1 + factor)))
    assert stats.kstest(envelope, law.cdf).statistic < 0.04


@pytest.mark.parametrize(("phases", "rolloff"), [(1, 0.35), (2, 0.35), (1, 0.5), (2, 0.25)])
def test_a_fractional_delay_samples_the_pulse_whose_spectrum_is_a_raised_cosine(phases, rolloff):
    taps = path_responses(torch.tensor([0.0, 9.25]), phases, rolloff)[1].T.flatten().numpy()
    frequency = np.linspace(0, 1, 4001)
    spectrum = np.cos(np.pi / 2 * np.clip((frequency - (1 - rolloff) / 2) / rolloff, 0, 1)) ** 2
    near = np.arange(-2 * phases, 2 * phases + 1)
    times = near / phases - 0.25
    pulse = np.trapezoid(spectrum ** (1 / phases) * np.cos(2 * np.pi * times[:, None] * frequency))
    peak = taps[: len(taps)].argmax() - (pulse.argmax() - 2 * phases)
    np.testing.assert_allclose(taps[peak + near] / taps.max(), pulse / pulse.max(), atol=1e-4)
    assert (taps**2).sum() == pytest.approx(1)


def test_a_link_follows_the_general_model_and_trains_its_powers():
    powers = torch.nn.Parameter(torch.tensor([0.0, -3.0]))
    channel = td.FadingChannel(powers, [0, 1.5], doppler=0.01, antennas=2, samples_per_symbol=2)
    sent = td.Link(td.Frame("qpsk", block_size=6), channel).double()(2, math.inf, seeded())
    taps, length = sent.taps.taps, channel.length
    assert taps.shape == (2, 4, 5 + length, length)
    expected = torch.zeros_like(sent.samples)
    for k in range(6):
        for delay in range(length):
            expected[..., k + delay] += taps[:, :, k + delay, delay] * sent.symbols[:, k, None]
    torch.testing.assert_close(sent.samples, expected)
    assert torch.autograd.grad(sent.samples.abs().square().sum(), powers)[0].any()


def test_a_measured_response_is_replayed_between_its_snapshots():
    snapshots = complex_normal(seeded(), 2, 4, 3)
    scaled = snapshots / snapshots.abs().square().sum(2).mean().sqrt()
    channel = td.MeasuredChannel(snapshots, spacing=2).double()
    (taps,) = channel(1, seeded(), symbols=5).taps
    torch.testing.assert_close(taps[:, ::2], scaled)
    torch.testing.assert_close(taps[:, 1], scaled[:, :2].mean(1))
    assert len(channel(50, seeded(), symbols=2).taps[:, 0, 0, 0].real.unique()) == 4
    with pytest.raises(td.InputError, match="lasts 7 symbols"):
        channel(1, symbols=6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.FadingChannel([0], doppler=5), "doppler, in cycles a symbol"),
        (lambda: td.FadingChannel([0, 0], [1]), "delays must have a value for each path"),
        (lambda: td.FadingChannel([0, 0], [0, 1e6]), "span of the delays"),
        (lambda: td.FadingChannel([math.nan]), "powers_db contains NaN"),
        (lambda: td.FadingChannel([0], rician_k=-3), "not in dB"),
        (lambda: td.FadingChannel([0], antennas=1000), "past the limit"),
        (lambda: td.FadingChannel.watterson("hf-bad"), "unknown HF condition"),
        (lambda: td.MeasuredChannel([1, 2]), "shape"),
        (lambda: td.Link(td.Frame("bpsk"), "proakis-c", length=3), "5 taps"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(td.InputError, match=message):
        make()
