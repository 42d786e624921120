"""What ordinary lab captures have: patterns, shaping, phase noise, outliers and slips."""

import logging
import re

import numpy as np
import pytest
import torch
from scipy.signal import lfilter, max_len_seq
from scipy.special import logsumexp

import torchdfe as td
from tests.captures.simulated import points_of, shift_register, simulate
from torchdfe.captures import prbs
from torchdfe.captures.outliers import fill
from torchdfe.captures.surrogate import has_rule


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdfe"), "propagate", True)
    return caplog


def scored(samples, sent, modulation, per_symbol, receiver=None):
    capture = td.Capture(samples, sent, modulation, samples_per_symbol=per_symbol)
    training, test = capture.split(len(capture) // 2)
    fit = td.CaptureFit(training)
    return fit.score(test, receiver), fit, test


def white(points, count, noise_var, rng, shares=None):
    labels = rng.choice(len(points), count, p=shares)
    parts = 1 + np.iscomplexobj(points)
    noise = rng.normal(0, (noise_var / parts) ** 0.5, (count, parts)) @ [1, 1j][:parts]
    return labels, points[labels], noise


def exact(samples, labels, points, noise_var, shares):
    """Return the BER and the GMI of the exact demapper."""
    width, parts = len(points).bit_length() - 1, 1 + np.iscomplexobj(points)
    metrics = np.log(shares) - np.abs(samples[:, None] - points) ** 2 / noise_var * parts / 2
    bits = np.arange(len(points))[:, None] >> np.arange(width) & 1
    same = bits[labels][:, None] == bits
    right = np.exp(logsumexp(metrics[..., None], 1, same) - logsumexp(metrics, 1)[:, None])
    return (right < 0.5).mean(), np.log2(right).sum(1).mean() - np.log2(shares[labels]).mean()


def square_law(labels, rng):
    heard = lfilter([0.3, 1, 0.5], 1, points_of("4pam")[labels])
    return heard + 0.1 * heard**2 + 0.1 * rng.standard_normal(len(labels))


@pytest.mark.parametrize(("degree", "tap"), [(7, 6), (11, 9), (15, 14)])
def test_a_pattern_s_interval_holds_the_ber_of_fresh_symbols(degree, tap):
    rng, pattern = np.random.default_rng(0), shift_register(degree, tap)
    samples = square_law(np.resize(pattern, 50_000), rng)
    score, fit, test = scored(samples, points_of("4pam")[pattern], "4pam", 1)
    assert not (fit.fitted.seen & test.seen).any()
    assert test.distinct == len(pattern) // 2 + 1
    labels = rng.integers(4, size=30_000)
    fresh = td.Capture(square_law(labels, rng), points_of("4pam")[labels], samples_per_symbol=1)
    assert score.ber_low / 1.1 < (ber := fit.score(fresh).ber) < 1.1 * score.ber_high
    assert ber < 1.3 * td.CaptureFit(fresh.split(10_000)[0]).score(fresh.split(10_000)[1]).ber


def test_the_places_that_are_scored_do_not_reach_the_fit():
    rng, pattern = np.random.default_rng(0), shift_register(9, 5)
    samples = square_law(np.resize(pattern, 6000), rng)
    training, test = td.Capture(samples, points_of("4pam")[pattern], samples_per_symbol=1).split(
        3000
    )
    other, places = training.alone(), np.flatnonzero(test.seen[training.places])
    far = [at for at in places if not training.counted[max(at - 50, 0) : at + 50].any()]
    other.samples[far] = 0
    assert len(far) > 700
    assert torch.allclose(td.CaptureFit(other).taps, td.CaptureFit(training.alone()).taps)
    with pytest.raises(td.InputError, match="pattern of 511 symbols by heart"):
        td.CaptureFit(training).learn(training)


@pytest.mark.parametrize("modulation", ["bpsk", "4pam", "16qam"])
def test_a_long_prbs_has_a_rule_which_nothing_may_learn(modulation):
    width = len(points_of(modulation)).bit_length() - 1
    bits = max_len_seq(31, np.random.default_rng(0).integers(2, size=31), 3000 * width, [3])[0]
    made = simulate(modulation, labels=bits.reshape(-1, width) @ 2 ** np.arange(width)[::-1])
    prbs31, random = (
        td.Capture(*x[:2], samples_per_symbol=2) for x in (made, simulate(modulation, 3000))
    )
    assert not has_rule(random)
    with pytest.raises(td.InputError, match="learning needs random symbols"):
        td.CaptureFit(prbs31).learn(prbs31)


@pytest.mark.parametrize(
    ("modulation", "weights", "esn0_db"),
    [
        ("64qam", lambda x: np.exp(-2.7 * np.abs(x) ** 2), 12),
        ("64qam", lambda x: np.exp(-7 * np.abs(x) ** 2), 12),  # whose corners never come
        ("4pam", lambda x: np.exp(-0.8 * x), 8),
        ("16qam", lambda x: 1 + 3.0 * (np.abs(np.abs(x) - 1) < 0.01), 12),
    ],
)
def test_shaped_symbols_reach_the_gmi_of_the_exact_demapper(modulation, weights, esn0_db):
    points = points_of(modulation)
    shares = weights(points) / weights(points).sum()
    noise_var = shares @ np.abs(points) ** 2 / 10 ** (esn0_db / 10)
    labels, sent, noise = white(points, 12_000, noise_var, np.random.default_rng(0), shares)
    score = scored(sent + noise, sent, modulation, 1)[0]
    ber, gmi = exact((sent + noise)[6000:], labels[6000:], points, noise_var, shares)
    assert score.gmi == pytest.approx(gmi, abs=0.025)
    assert score.ber == pytest.approx(ber, rel=0.06)


@pytest.mark.parametrize(
    ("modulation", "linewidth", "esn0_db"),
    [("16qam", 1e-4, 17), ("qpsk", 4e-4, 10), ("bpsk", 4e-4, 5)],
)
def test_phase_noise_costs_little_and_is_tracked_blindly(modulation, linewidth, esn0_db, tmp_path):
    rng, points = np.random.default_rng(0), points_of(modulation)
    _, sent, noise = white(points + 0j, 16_000, 10 ** (-esn0_db / 10), rng)
    turns = np.exp(1j * np.cumsum(rng.normal(0, (2 * np.pi * linewidth) ** 0.5, len(sent))))
    score, fit, test = scored(sent * turns + noise, sent, modulation, 1)
    steady, plain, _ = scored(sent + noise, sent, modulation, 1)
    assert plain.fitted.search is None
    assert 0.8 * steady.ber < score.ber < 2.5 * steady.ber
    other = test.part(0, len(test))
    other.labels = np.roll(test.labels, 100)
    fit.save(tmp_path)
    assert torch.equal(td.CaptureFit.load(tmp_path).score(other).llr, score.llr)


def test_phase_noise_behind_a_dispersive_channel():
    link = {"count": 10_000, "esn0_db": 19, "taps": (0.2j, 1, 0.3 - 0.2j)}
    noisy, steady = (simulate("16qam", phase_noise=x, **link) for x in (0.025, 0.0))
    assert scored(*noisy[:2], "16qam", 2)[0].gmi > scored(*steady[:2], "16qam", 2)[0].gmi - 0.03


@pytest.mark.parametrize("taps", [(1.0, 1.0), (1.0, *[0] * 20, 0.95)])
def test_fd_ep_holds_up_to_a_capture_s_end_and_beside_a_slip(taps):
    made = simulate("bpsk", 5500, taps=taps, esn0_db=22)
    samples = np.delete(made.samples, np.s_[8000:8003])
    score = scored(samples, made.symbols, "bpsk", 2, td.FDEqualizer("bpsk"))[0]
    assert (score.bit_errors, round(score.gmi, 3)) == (0, 1)


@pytest.mark.parametrize("per_symbol", [1, 4])
@pytest.mark.parametrize("value", [9.9e37, np.nan, -100.0, 9.0])
def test_outliers_are_erased_and_counted(value, per_symbol, warnings):
    made = simulate(count=4000, per_symbol=per_symbol, esn0_db=26, taps=(1.0, 0.3))
    places = np.array([700, 2500, 2501, 3300]) * per_symbol
    made.samples[places] = value
    score = scored(np.r_[16_000, 1e-11, 0.2, made.samples], made.symbols, "4pam", per_symbol)[0]
    assert (score.bit_errors, round(score.gmi, 3)) == (0, 2)
    assert score.bits > 3700
    assert f"erased 5 samples that are missing or outliers: 0, {places[0] + 3:,}" in warnings.text


@pytest.mark.parametrize(
    ("modulation", "per_symbol", "slips"),
    [
        ("4pam", 2, {9000: -2}),
        ("4pam", 1, {1900: -1, 6000: 1}),
        ("4pam", 8, {50_000: -1}),
        ("4pam", 2, {3000: -100, 12_000: -1501}),
        ("16qam", 2.5, {4000: 300, 15_000: -3}),
    ],
)
def test_slips_are_named_and_cost_only_their_neighbours(modulation, per_symbol, slips, warnings):
    link = {"carrier": 0.003, "ppm": 50 * (per_symbol > 1), "esn0_db": 26, "taps": (1.0, 0.3)}
    made = simulate(modulation, 9000, per_symbol=per_symbol, **link)
    samples = made.samples
    for at, count in reversed(slips.items()):
        samples = np.r_[samples[:at], samples[: max(count, 0)], samples[at - min(count, 0) :]]
    score, _, test = scored(samples, made.symbols, modulation, per_symbol)
    assert (score.bit_errors, test.start + len(test)) == (0, pytest.approx(9000, abs=8))
    assert score.bits > 2500 * (2 + 2 * (modulation == "16qam"))
    named = re.findall(r"slip: (\S+) samples were (\w+)", warnings.text)
    assert [float(x) * (-1 if way == "dropped" else 1) for x, way in named] == [*slips.values()]


@pytest.mark.parametrize("left", [90, 200, 330])
def test_a_slip_near_the_end_does_not_count_as_errors(left):
    made = simulate(count=4000, esn0_db=26)
    samples = np.delete(made.samples, np.s_[-2 * left : -2 * left + 2])
    assert scored(samples, made.symbols, "4pam", 2)[0].bit_errors == 0


def test_two_dropped_samples_leave_the_pon_capture_s_ber(shared):
    from scipy.io import loadmat

    file = loadmat(shared / "captures/pon_50GBd_pam4.mat")
    samples = np.delete(file["rxSamples"].ravel(), [50_000, 50_001])
    assert scored(samples, file["txSymbols"], "4pam", 2)[0].ber < 2.8e-3


@pytest.mark.parametrize(("name", "delays"), prbs.DELAYS.items())
def test_the_patterns_are_scipy_s_sequences(name, delays):
    taps = [delays[0] - x for x in delays[1:]]
    expected = max_len_seq(delays[0], length=3000, taps=taps)[0]
    assert np.array_equal(prbs.shift_register(delays, np.ones(delays[0]), 3000), expected)
    if delays[0] <= 15:
        whole = prbs.shift_register(delays, np.ones(delays[0]), 2 ** delays[0] - 1)
        assert whole.sum() == 2 ** (delays[0] - 1), name


@pytest.mark.parametrize(
    ("name", "modulation", "taps", "is_inverted"),
    [
        ("prbs9", "4pam", [4], True),
        ("PRBS-11", "16qam", [2], False),
        ("prbs23", "4pam", [5], False),
        ("prbs31", "4pam", [3], True),
        ("prbs31", "bpsk", [28], False),  # the reciprocal polynomial
    ],
)
def test_a_pattern_is_found_by_its_name(name, modulation, taps, is_inverted):
    degree, width = int(re.sub(r"\D", "", name)), len(points_of(modulation)).bit_length() - 1
    state = np.random.default_rng(0).integers(2, size=degree)
    bits = max_len_seq(degree, state, 5000 * width, taps)[0] ^ is_inverted
    labels = bits.reshape(-1, width) @ 2 ** np.arange(width)[::-1]
    made = simulate(modulation, labels=labels, taps=(0.3, 1, 0.4), ppm=200)
    assert scored(made.samples, name, modulation, 2)[0].bit_errors == 0


def test_a_period_of_bits_may_end_within_a_symbol_or_be_cut_there():
    bits = max_len_seq(9)[0]
    for sent in (np.tile(bits, 2), bits[:-1]):
        made = simulate(labels=sent.reshape(-1, 2) @ [2, 1], repeats=4000 / len(sent) * 2)
        score, _, test = scored(made.samples, bits, "4pam", 2)
        assert (score.bit_errors, test.alignment.period) == (0, len(sent) // 2)


def test_shaping_reaches_every_equalizer_behind_a_dispersive_channel():
    points, rng = points_of("16qam"), np.random.default_rng(0)
    shares = np.exp(-1.5 * np.abs(points) ** 2)
    made = simulate("16qam", labels=rng.choice(16, 8000, p=shares / shares.sum()), esn0_db=12)
    score, fit, test = scored(made.samples, made.symbols, "16qam", 2)
    # With LLRs that hold the prior, each bit is as often wrong as they expect.
    assert (-score.llr.abs()).sigmoid().mean() == pytest.approx(score.ber, rel=0.1)
    assert fit.baseline.score(test).gmi < score.gmi < 3.6
    assert fit.score(test, td.FDEqualizer("16qam")).gmi == pytest.approx(score.gmi, abs=0.1)


def test_a_decoder_takes_erased_symbols_as_erasures():
    made = simulate("qpsk", 5000, per_symbol=1, taps=(1.0, 0.3j), esn0_db=25)
    made.samples[2600::500] = np.nan
    frame = td.Frame("qpsk", td.ConvolutionalCode("133,171"))
    receiver = td.TurboReceiver(frame, td.ListDFE("qpsk"), iterations=1)
    score = scored(made.samples, made.symbols, "qpsk", 1, receiver)[0]
    assert (score.bit_errors, score.bits) == (0, 9 * frame.info_bits)


def test_a_prbs_whose_q_is_its_i_again_fits_as_well_as_random_symbols():
    link = {"esn0_db": 27, "repeats": 12}
    pattern = simulate("256qam", labels=shift_register(9, 5, 8), **link)
    random = simulate("256qam", 511, **link)
    bers = [scored(*x[:2], "256qam", 2)[0].ber for x in (pattern, random)]
    assert bers[0] < 1.4 * bers[1]


@pytest.mark.parametrize("modulation", ["4pam", "qpsk"])
def test_erased_samples_are_filled_in_so_that_a_dfe_keeps_its_way(modulation):
    taps = np.array([0.227, 0.46, 0.688, 0.46, 0.227]) * (
        1j if modulation == "qpsk" else 1
    ) ** np.arange(5)
    made = simulate(modulation, 6000, per_symbol=1, taps=taps, esn0_db=32)
    erased, samples = np.array([1500, 4000, 4001, 4004, 5001]), made.samples.copy()
    samples[erased] = 0
    fill(samples, erased)
    assert np.abs(samples - made.samples).max() < 0.3
    samples[erased] = np.nan
    assert scored(samples, made.symbols, modulation, 1)[0].bit_errors == 0
