"""Receivers that know taps which change, on several branches."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import (
    TAPS,
    block_error_rates,
    complex_normal,
    make_link,
    normal,
    receive,
    seeded,
)
from torchdfe.equalizers.blocks import as_blocks
from torchdfe.equalizers.filters.stretched import StretchedDesign
from torchdfe.equalizers.filters.window import Window
from torchdfe.equalizers.list_dfe import ListDFE
from torchdfe.link.response import convolve

POINTS = [1, 0.3j, -0.8, 0.5 - 1j]
KINDS = [
    td.IVDFE,
    td.IVLE,
    td.ClassicDFE,
    td.LouDFE,
    td.TaoDFE,
    td.TVEqualizer,
    td.MAPEqualizer,
    ListDFE,
]


def matrix_of(taps):
    """H [R·n, K] of taps [R, n, L]."""
    branches, count, length = taps.shape
    matrix = np.zeros((branches, count, count - length + 1), complex)
    for k, delay in itertools.product(range(matrix.shape[2]), range(length)):
        matrix[:, k + delay, k] = taps[:, k + delay, delay]
    return matrix.reshape(branches * count, -1)


def any_channel(branches, size, length):
    """Samples, taps and noise variances that have nothing in common from sample to sample."""
    g, count = seeded(), size + length - 1
    taps = complex_normal(g, branches, count, length)
    return complex_normal(g, branches, count), taps, 0.5 + normal(g, branches, count).abs()


@pytest.mark.parametrize("kind", [td.MAPEqualizer, lambda points: ListDFE(points, survivors=16)])
@pytest.mark.parametrize(("branches", "length"), [(1, 3), (3, 3), (2, 1)])
@pytest.mark.parametrize(
    "layout",
    [{}, {"pilot_positions": [0, 2]}, {"pilot_positions": [1, 2, 3, 7]}],
    ids=["plain", "inside", "cut"],
)
def test_the_exact_equalizers_match_enumeration(kind, branches, length, layout):
    frame = td.Frame(td.Constellation(POINTS), block_size=4, **layout).double()
    samples, taps, noise_var = any_channel(branches, frame.size, length)
    words = np.array(list(itertools.product((0, 1), repeat=8)))
    errors = samples.flatten().numpy() - frame(words).numpy() @ matrix_of(taps).T
    metric = -(abs(errors) ** 2 / noise_var.flatten().numpy()).sum(1)
    expected = [logsumexp(metric[bit == 0]) - logsumexp(metric[bit == 1]) for bit in words.T]
    receiver = td.TurboReceiver(frame, kind(frame.constellation))
    found = receiver(samples, td.ChannelResponse(taps), noise_var).llr[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("branches", [1, 3])
def test_the_tv_le_is_the_block_lmmse_estimator(branches, backend):
    (samples, taps, noise_var), prior = any_channel(branches, 5, 3), normal(seeded(1), 10)
    mean, variance = (x.numpy() for x in td.SoftMapper("qpsk")(prior))
    matrix, expected = matrix_of(taps), []
    for k, others in enumerate(1 - np.eye(5)):
        covariance = np.diag(noise_var.flatten()) + matrix * (others * variance) @ matrix.conj().T
        f = np.linalg.solve(covariance, matrix[:, k]).conj()
        expected.append(
            f @ (samples.flatten().numpy() - matrix @ (others * mean)) / (f @ matrix[:, k])
        )
    equalizer = td.TVEqualizer("qpsk", feedback="prior", window_before=7, window_after=7)
    found = equalizer(samples, td.ChannelResponse(taps), noise_var, prior)
    np.testing.assert_allclose(found.symbols, expected, atol=1e-9)


@pytest.mark.parametrize("kind", [*KINDS, lambda points: td.IVDFE(points, self_iterations=1)])
@pytest.mark.parametrize("modulation", ["8psk", "4pam"])
def test_taps_that_do_not_change_give_the_results_of_plain_ones(kind, modulation):
    link = make_link(modulation, channel="rayleigh:3", block_size=70).double()
    sent, receiver = (
        link(3, 8.0, seeded()),
        td.TurboReceiver(link.frame, kind(modulation), iterations=1),
    )
    response = td.ChannelResponse(sent.taps[:, None, None].expand(-1, 1, 72, -1))
    found = receiver(sent.samples[:, None], response, sent.noise_var)
    torch.testing.assert_close(found.llr, receive(receiver, sent).llr, rtol=1e-6, atol=1e-6)


def test_zero_doppler_draws_the_blocks_of_a_rayleigh_channel():
    frame = make_link().frame
    plain, fading = (
        td.Link(frame, x)(3, 9.0, seeded()) for x in ("rayleigh:3", td.FadingChannel([0] * 3))
    )
    torch.testing.assert_close(fading.samples[:, 0], plain.samples)


@pytest.mark.parametrize("kind", [td.IVDFE, td.TVEqualizer, td.MAPEqualizer, ListDFE])
@pytest.mark.parametrize("antennas", [1, 3])
def test_flat_fading_and_maximal_ratio_combining_match_their_closed_form(kind, antennas):
    frame, snr = td.Frame("bpsk", block_size=64), 1.5 if antennas > 1 else 6.0
    channel = td.FadingChannel([0], doppler=5e-4 if kind is td.IVDFE else 0.02, antennas=antennas)
    sent = td.Link(frame, channel)(2000, 10 * math.log10(snr), seeded())
    with torch.no_grad():
        rates = block_error_rates(receive(td.TurboReceiver(frame, kind("bpsk")), sent), sent)
    p = (1 - math.sqrt(snr / (1 + snr))) / 2
    expected = p**antennas * sum(
        math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas)
    )
    assert rates.mean().item() == pytest.approx(expected, abs=4 * rates.std().item() / 2000**0.5)


@pytest.mark.parametrize("kind", [td.IVDFE, td.IVLE, td.TVEqualizer, ListDFE])
@pytest.mark.parametrize(
    "channel",
    [
        td.FadingChannel([0] * 4, doppler=1e-3),
        td.FadingChannel.watterson("hf-poor", samples_per_symbol=2),
        td.Channel("proakis-b", antennas=2),
    ],
    ids=["jakes", "oversampled", "antennas"],
)
def test_no_errors_at_60_db(kind, channel):
    frame = make_link("16qam", block_size=100, blocks=2, pilots=4).frame
    sent = td.Link(frame, channel)(16, 60.0, seeded())
    with torch.no_grad():
        assert torch.equal(receive(td.TurboReceiver(frame, kind("16qam")), sent).bits, sent.bits)


@torch.no_grad()
def test_antennas_that_share_a_null_leave_no_floor():
    link = td.Link(
        make_link("256qam", None, block_size=256).frame, td.Channel("proakis-c", antennas=2)
    )
    sent = link(64, 60.0, seeded())
    assert torch.equal(
        receive(td.TurboReceiver(link.frame, td.IVDFE("256qam")), sent).bits, sent.bits
    )


@pytest.mark.parametrize(
    ("modulation", "low", "first_pass"), [("16qam", 25, 3e-4), ("64qam", 30, 4e-3)]
)
@pytest.mark.parametrize("stretch", [None, 8, 1])
def test_under_doppler_neither_a_high_snr_nor_short_stretches_do_harm(
    modulation, low, first_pass, stretch
):
    frame = make_link(modulation, "133,171", block_size=256, rate="3/4").frame
    link = td.Link(frame, td.FadingChannel([0] * 5, doppler=1e-3))
    receiver = td.TurboReceiver(frame, td.IVDFE(modulation, stretch=stretch), iterations=2)
    for esn0 in (low, 45, 60):
        sent = link(96, esn0, seeded(1))
        with torch.no_grad():
            first, _, last = block_error_rates(receive(receiver, sent), sent).mean(0)
        assert first < (first_pass if esn0 == low else 2e-4)
        assert last == 0


@pytest.mark.parametrize("kind", [td.IVDFE, td.IVLE])
def test_an_erased_sample_costs_only_the_symbols_that_it_holds(kind):
    """Wherever it lies among the samples from which a stretch takes its taps."""
    link = make_link("4pam", None, [1, 0.4, 0.1], 96)
    sent = link(40, 26.0, seeded())
    noise_var = sent.noise_var[:, None, None].repeat(1, 1, 98)
    noise_var[torch.arange(40), 0, torch.arange(30, 70)] = 1e8
    response = td.ChannelResponse(sent.taps.expand(40, 1, 98, 3))
    wrong = (kind("4pam")(sent.samples[:, None], response, noise_var).llr < 0) != sent.bits
    away = (torch.arange(192) // 2 - torch.arange(30, 70)[:, None]).abs() > 3
    assert not wrong[away].any()


def test_shorter_stretches_follow_fast_fading_better():
    frame = make_link("16qam", None, block_size=128).frame
    sent = td.Link(frame, td.FadingChannel([0, -3], doppler=5e-3))(64, 30.0, seeded())
    long, short = (
        (receive(td.IVDFE("16qam", stretch=n), sent).symbols - sent.symbols).abs().median()
        for n in (64, 8)
    )
    assert short < 0.5 * long


@pytest.mark.parametrize("kind", [td.IVDFE, td.TVEqualizer, td.MAPEqualizer, ListDFE])
@pytest.mark.parametrize("branches", [1, 2])
def test_gradcheck(kind, branches):
    frame = make_link("qpsk", block_size=3, blocks=2, pilot_positions=[1, 4, 5]).frame
    options = {"stretch": 2} if kind is td.IVDFE else {}
    receiver = td.TurboReceiver(frame, kind("qpsk", **options), iterations=1)
    inputs = [x.requires_grad_() for x in any_channel(branches, frame.size, 2)]
    assert torch.autograd.gradcheck(
        lambda y, h, noise: receiver(y, td.ChannelResponse(h), noise).llr, inputs, fast_mode=True
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("branches", [1, 2])
def test_finite_through_a_fade_to_nothing(kind, branches):
    frame = make_link("qpsk", None, block_size=40, blocks=3, pilots=2).frame
    taps = torch.tensor(TAPS).repeat(branches, frame.size + 2, 1)
    taps[:, 30:100] = 0
    response = td.ChannelResponse(taps)
    samples = convolve(frame(torch.zeros(1, frame.info_bits)), response)
    llr = td.TurboReceiver(frame, kind("qpsk"))(samples, response, 1e-3).llr
    assert llr.isfinite().all()
    assert (llr[..., :3] > 0).all()


def test_early_stopping_and_leading_dimensions_with_pilots():
    frame = make_link(block_size=20, blocks=3, pilots=2).frame
    sent = td.Link(frame, td.FadingChannel([0] * 3, doppler=1e-3))(24, 9.0, seeded())
    plain, stopped = (
        td.TurboReceiver(frame, td.IVDFE("8psk"), early_stop=x) for x in (False, True)
    )
    expected = receive(plain, sent).llr
    found = stopped(
        sent.samples.view(4, 6, 1, -1),
        td.ChannelResponse(sent.taps.taps.unflatten(0, (4, 6))),
        sent.noise_var[0],
    ).llr.flatten(0, 1)
    frozen = (found[:, -1] == found[:, -2]).all(1)
    assert 0 < frozen.sum() < 24
    torch.testing.assert_close(found[~frozen], expected[~frozen], rtol=0.02, atol=0.2)


@pytest.mark.parametrize(
    ("samples", "taps", "message"),
    [
        ((5, 26), (5, 1, 26, 3), r"needs samples \[..., R, n\]"),
        ((5, 1, 26), (5, 1, 24, 3), "1 or n"),
        ((5, 1, 26), (4, 1, 26, 3), "taps has shape"),
        ((5, 1, 27), (5, 1, 27, 3), "24 symbols through 3 taps give 26"),
        ((100, 26), (100, 1, 3), "branches is 100"),
    ],
)
def test_wrong_shapes(samples, taps, message):
    receiver = td.TurboReceiver(make_link().frame, td.IVLE("8psk"))
    with pytest.raises(td.InputError, match=message):
        receiver(torch.ones(samples), td.ChannelResponse(torch.ones(taps)), 0.1)


def test_a_long_frame_needs_probes_that_span_the_channel():
    frame = td.Frame("bpsk", blocks=300, pilots=2)
    with pytest.raises(td.InputError, match="no probe of 4 pilots interrupts"):
        td.TurboReceiver(frame, td.IVLE("bpsk"))(torch.ones(frame.size + 4), torch.ones(5), 0.1)


@pytest.mark.parametrize(("length", "group"), [(7, 1), (12, 3), (40, 5)])
def test_a_long_channels_stretches_share_the_verdict_on_the_weakest(length, group):
    g, size = seeded(), 40
    taps = complex_normal(g, 3, 1, size + length - 1, length)
    blocks = as_blocks(complex_normal(g, *taps.shape[:3]), td.ChannelResponse(taps), 0.1)
    model = StretchedDesign(blocks, 8, Window(), None).given(torch.zeros(3).double())

    def rule(rows, known):
        return rows.taps.abs().square().sum(1) + 1000 * known

    known = torch.arange(3.0).repeat_interleave(5)
    parts = rule(model, known).view(3, 5).split(group, dim=1)
    expected = torch.cat([x.amin(1, keepdim=True).expand_as(x) for x in parts], dim=1)
    torch.testing.assert_close(model._shared(rule, known), expected.T)
