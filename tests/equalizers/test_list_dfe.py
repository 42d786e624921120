"""The list DFE against the MAP equalizer, enumeration and IT++."""

import itertools
import json

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchdfe as td
from tests.helpers import TAPS, block_error_rates, make_link, normal, receive, seeded
from tests.ops import cases
from torchdfe import ops
from torchdfe.equalizers import list_search
from torchdfe.link.constellation import CONSTELLATIONS
from torchdfe.link.link import send

POINTS = [1, 0.3j, -0.8, 0.5 - 1j]


def dense(taps, size):
    """H [R, K+L-1, K] of one block's taps [R, 1 or K+L-1, L]."""
    branches, _, length = taps.shape
    taps = np.broadcast_to(taps, (branches, size + length - 1, length))
    matrix = np.zeros((branches, size + length - 1, size), complex)
    for k, delay in itertools.product(range(size), range(length)):
        matrix[:, k + delay, k] = taps[:, k + delay, delay]
    return matrix


@pytest.mark.parametrize(
    ("points", "taps", "size"),
    [
        ("8psk", TAPS, 20),
        ("64qam", TAPS[:2], 6),
        ("4pam", [*TAPS, 0.2j], 12),
        ([1 + 1j, -2 - 2j], [0, *TAPS, 0], 12),
        (POINTS, TAPS, 1),
        ("256qam", TAPS[:1], 3),
    ],
)
@pytest.mark.parametrize("esn0", [-5.0, 12.0, 40.0])
def test_with_every_state_it_is_the_map_equalizer(points, taps, size, esn0, backend):
    link = make_link(points, None, taps, size).double()
    constellation, sent = link.frame.constellation, link(2, esn0, seeded())
    received = sent.samples, sent.taps, sent.noise_var, 3 * normal(seeded(), *sent.bits.shape)
    expected = td.MAPEqualizer(constellation)(*received).llr
    equalizer, found = td.ListDFE(constellation, len(constellation.points) ** (len(taps) - 1)), None
    for iteration in range(2):
        found = equalizer(*received, iteration=iteration, previous=found)
        torch.testing.assert_close(found.llr, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("form", "points", "size", "length", "survivors"),
    [
        (list_search.search, POINTS, 5, 3, 16),
        (list_search.search, POINTS, 4, 2, 5),
        (lambda *x: list_search.search_line(*x, 1 + 0j), "4pam", 5, 3, 16),
        (list_search.search_axes, "16qam", 3, 2, 64),
        (list_search.search_axes, "qpsk", 5, 3, 32),
    ],
)
def test_matches_enumeration_on_changing_branches(
    form, points, size, length, survivors, backwards, backend
):
    """The Gaussians are arbitrary: they must leave no trace."""
    samples, taps, noise_var, means, variances = cases.whiten(
        seeded(), torch.float64, 1, size, length, 2, "hnv"
    )
    constellation = td.Constellation(points).double()
    prior = normal(seeded(), 1, size, constellation.bits_per_symbol)
    words = np.array(list(itertools.product((0, 1), repeat=prior.numel())))
    clean = np.einsum("rnk,wk->wrn", dense(taps[0].numpy(), size), constellation(words))
    metric = -(abs(samples.numpy() - clean) ** 2 / noise_var.numpy()).sum((1, 2))
    metric -= words @ prior.flatten().numpy()
    expected = [logsumexp(metric[bit == 0]) - logsumexp(metric[bit == 1]) for bit in words.T]

    received = list_search.Received(samples, taps, noise_var)
    if backwards:
        received, prior, expected = received.backwards(), prior.flip(1), np.array(expected)
        expected = expected.reshape(size, -1)[::-1].flatten()
    beliefs, pruning = (
        list_search.Beliefs(means, variances, prior),
        list_search.Pruning(survivors, torch.ones(1).double(), 1e6),
    )
    found = form(received, beliefs, constellation.points, pruning)
    np.testing.assert_allclose((found.llr + prior).flatten(), expected, atol=1e-9)
    np.testing.assert_allclose(found.pruning_loss, 0, atol=1e-9)


def test_matches_itpp(shared, backend):
    reference = json.loads((shared / "reference/itpp_equalizer_proakis_b.json").read_text())
    terminated = [case for case in reference["cases"] if case["terminated"]]
    assert terminated
    for case in terminated:
        guards = np.convolve(np.pad(np.zeros(case["n"]), 2, constant_values=1), reference["h"])
        samples = case["y_real"] - guards[2:-2]
        found = td.ListDFE("bpsk", 4)(samples, reference["h"], case["sigma_w2"], case["llr_prior"])
        np.testing.assert_allclose(found.llr, case["extrinsic"], atol=1e-9, rtol=0)


def test_whitening_is_the_cholesky_factorization(backend):
    values = cases.whiten(seeded(), torch.float64, 1, 7, 3, 2, "hnv")
    samples, taps, noise_var, means, variances = (x[0].numpy() for x in values)
    filtered, causal, precision = (x[0].numpy() for x in ops.whiten(*values))
    matrix, weights = dense(taps, 7).reshape(-1, 7), 1 / noise_var.flatten()
    gram = matrix.conj().T * weights @ matrix + np.diag(1 / variances)
    matched = matrix.conj().T * weights @ samples.flatten() + means / variances
    unit = np.eye(7) + sum(np.diag(causal[lag:, lag - 1], -lag) for lag in (1, 2))
    np.testing.assert_allclose(unit.conj().T * precision @ unit, gram, atol=1e-12)
    np.testing.assert_allclose(unit.conj().T * precision @ filtered, matched, atol=1e-12)


def test_one_survivor_is_the_dfe_with_hard_decisions():
    link = make_link("8psk", None, block_size=60).double()
    sent, points = link(4, 14.0, seeded()), link.frame.constellation
    received = sent.samples, sent.taps, sent.noise_var
    found = td.ListDFE(points, 1)(*received)
    expected = td.ClassicDFE(points, hard=True)(*received)
    # Their Gaussians differ a little, and so may a decision. The DFE ignores the block's end.
    assert (found.symbols - expected.symbols).abs().median() < 0.02
    torch.testing.assert_close(found.equalized_var, expected.equalized_var, rtol=0.05, atol=0)


@pytest.mark.parametrize("points", ["8psk", "4pam", "64qam"])
def test_backends_agree_with_a_short_list(points):
    link = make_link(points, channel="rayleigh:4", block_size=7).double()
    sent, found = link(3, 9.0, seeded()), []
    receiver = td.TurboReceiver(link.frame, td.ListDFE(link.frame.constellation, 3), iterations=1)
    for backend in ("torch", "numba"):
        inputs = [x.clone().requires_grad_() for x in (sent.samples, sent.taps, sent.noise_var)]
        with td.use_backend(backend):
            received = receiver(*inputs)
        loss = received.llr.tanh().sum() + received.detection.symbols.abs().sum()
        found.append([received.llr, *torch.autograd.grad(loss, inputs)])
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)


def test_gradcheck_of_samples_taps_noise_priors_and_points():
    link = make_link(POINTS, None, TAPS, 4).double()
    sent, prior = link(1, 6.0, seeded()), normal(seeded(), 1, 8)
    inputs = [x.clone().requires_grad_() for x in (sent.samples, sent.taps, sent.noise_var, prior)]
    points = torch.nn.Parameter(torch.tensor(POINTS, dtype=torch.cdouble))
    equalizer = td.ListDFE(td.Constellation(points), 3)
    assert torch.autograd.gradcheck(lambda *x: equalizer(*x).llr, inputs)
    # gradcheck moves the points in place, so the equalizer sees that.
    assert torch.autograd.gradcheck(lambda _: equalizer(*inputs).llr, points, fast_mode=True)


@pytest.mark.parametrize("size", [30.0, torch.inf])
def test_known_symbols_inside_a_block_only_help(size):
    link = make_link("8psk", None, "proakis-c", 96)
    sent, equalizer = link(32, 17.0, seeded()), td.ListDFE("8psk", 4)
    known = torch.arange(3 * 96) // 36 % 2 == 1
    prior = torch.where(known, size * (1.0 - 2.0 * sent.bits), 0)
    errors = [
        ((equalizer(sent.samples, sent.taps, sent.noise_var, llr).llr < 0) != sent.bits)[:, ~known]
        for llr in (None, prior)
    ]
    assert errors[1].sum() < 0.7 * errors[0].sum()


@pytest.mark.parametrize("calibration", [None, "list-general"])
@pytest.mark.parametrize("points", CONSTELLATIONS)
def test_no_errors_at_60_db_in_any_iteration(points, calibration):
    equalizer = td.ListDFE(points, calibration=calibration and td.Calibration.load(calibration))
    for channel in ["awgn", "proakis-a", "proakis-b", "proakis-c", "rayleigh:5"]:
        link = make_link(points, "7,5", channel, 64, rate="5/6")
        sent = link(16, 60.0, seeded())
        received = receive(td.TurboReceiver(link.frame, equalizer, iterations=2), sent)
        assert not block_error_rates(received, sent).any(), channel


@pytest.mark.parametrize(
    ("points", "channel", "rate", "esn0_db"),
    [
        ("4pam", "proakis-b", "5/6", 16.0),
        ("bpsk", "proakis-c", "5/6", 9.0),
        ("16qam", "proakis-c", "1/2", 17.0),
        ("64qam", "proakis-c", "1/2", 25.0),
    ],
)
def test_the_defaults_gain_from_iterations_and_beat_self_iterations(points, channel, rate, esn0_db):
    link = make_link(points, "7,5", channel, 256, rate=rate)
    sent = link(64, esn0_db, seeded())
    listed, swept = (
        block_error_rates(receive(td.TurboReceiver(link.frame, equalizer), sent), sent).mean(0)
        for equalizer in (td.ListDFE(points), td.IVDFE(points, self_iterations=2))
    )
    assert (listed.diff() <= 2e-4).all()
    assert listed[-1] < swept[-1] / 2


@pytest.mark.parametrize(("points", "length"), [("8psk", 3), ("4pam", 6), ("64qam", 2)])
def test_gradients_are_finite_on_sparse_and_near_trivial_channels(points, length):
    g, blocks = seeded(length), 160
    sizes = 10.0 ** torch.randint(-25, 12, (blocks, length), generator=g).clamp(max=0)
    sizes *= torch.rand(blocks, length, generator=g) < 0.6
    sizes.scatter_(1, torch.randint(length, (blocks, 1), generator=g), 1.0)
    taps = sizes * normal(g, blocks, length, dtype=torch.cfloat).sgn()
    frame = make_link(points, block_size=12).frame
    sent = send(frame, taps, blocks, torch.linspace(-40, 120, blocks), g)
    inputs = [x.clone().requires_grad_() for x in (sent.samples, sent.taps, sent.noise_var)]
    equalizer = td.ListDFE(points, 4, calibration=td.Calibration.load("list-general"))
    received = td.TurboReceiver(frame, equalizer, iterations=2)(*inputs)
    outputs = received.llr, received.detection.symbols.abs(), received.equalized_var
    gradients = torch.autograd.grad(sum(x.sum() for x in outputs), inputs)
    assert all(x.isfinite().all() for x in (*outputs, *gradients))


def test_eight_survivors_decode_where_the_dfe_cannot():
    link = make_link("8psk", "7,5", "proakis-c", 256, rate="2/3")
    sent = link(128, 15.0, seeded())
    rates = [
        block_error_rates(receive(td.TurboReceiver(link.frame, equalizer), sent), sent).mean(0)
        for equalizer in (td.ListDFE("8psk"), td.IVDFE("8psk", self_iterations=2))
    ]
    assert rates[0][-1] < 1e-3
    assert rates[1][-1] > 1e-2


@pytest.mark.parametrize("survivors", [0, 2.5, 4097])
def test_refuses_a_bad_number_of_survivors(survivors):
    with pytest.raises(td.InputError, match="survivors"):
        td.ListDFE("8psk", survivors)


def test_refuses_a_large_search_at_once():
    with pytest.raises(td.InputError, match=r"4,096 survivors.*60,000 symbols.*fewer survivors"):
        td.ListDFE("8psk", 4096)(torch.ones(60_009), torch.ones(10), 0.1)


def test_a_long_list_stays_tempered_like_the_best_map_equalizer():
    """Of 512 states, 256 survivors lose no likely path. So only the tempering is left."""
    link = make_link(channel=[*TAPS, 0.1j]).double()
    sent = link(4, 6.0, seeded())
    long, exact = (receive(x, sent).llr for x in (td.ListDFE("8psk", 256), td.MAPEqualizer("8psk")))
    assert (long / exact).median().item() == pytest.approx(0.9, abs=0.01)
