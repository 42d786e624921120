import logging

import numpy as np
import pytest

import torchdfe as td
from tests.captures.simulated import points_of, shift_register, simulate
from torchdfe.captures.least_squares import gram


def aligned(simulated, modulation="4pam", per_symbol=2.0, samples=None, sent=None):
    return td.Capture(
        simulated.samples if samples is None else samples,
        simulated.symbols if sent is None else sent,
        modulation,
        samples_per_symbol=per_symbol,
    )


def explained_db(capture):
    """The SNR that a regression over the whole capture finds, if it has stayed aligned."""
    windows = np.lib.stride_tricks.sliding_window_view(capture.symbols.numpy(), 25)
    samples = capture.samples.numpy()[12:-12]
    fitted = np.c_[windows, np.ones(len(windows))]
    fitted = fitted @ np.linalg.lstsq(fitted, samples)[0]
    return 10 * np.log10(fitted.var() / (samples - fitted).var() * samples.shape[1])


def test_gram_is_the_product_of_the_delayed_columns():
    rng = np.random.default_rng(0)
    streams = rng.standard_normal((2, 50)) + 1j * rng.standard_normal((2, 50))
    rows, lags = np.array([0, 0, 1, 1, 0]), np.array([0, -4, 3, -1, 2])
    for values in (streams, streams.real):
        columns = values[rows, np.arange(4, 47)[:, None] + lags]
        np.testing.assert_allclose(gram(values, rows, lags), columns.conj().T @ columns, atol=1e-10)


@pytest.mark.parametrize(
    ("per_symbol", "delay", "ppm"),
    [(2, -1501, 0), (2, 700.4, 80), (1.25, 33.3, -1500), (8 / 3, -9.7, 0), (7.3, 40_000, 300)],
)
def test_delay_polarity_offset_scale_and_clock_are_found(per_symbol, delay, ppm):
    made = simulate(count=4000, per_symbol=per_symbol, taps=[1.0], delay=delay, ppm=ppm)
    samples = 5 - 0.01 * made.samples
    capture = aligned(made, "4pam", per_symbol, samples)
    found = capture.alignment
    assert found.delay == pytest.approx(delay, abs=0.3 * per_symbol)
    assert found.clock_ppm == pytest.approx(ppm, abs=5)
    assert (found.phase, found.period, found.is_conjugated) == (180, None, False)
    assert (found.offset, found.scale) == pytest.approx((samples.mean(), samples.std()))
    assert len(capture) == pytest.approx(4000 + min(delay, 0) / per_symbol, abs=8)
    assert explained_db(capture) > 23.7


@pytest.mark.parametrize("is_conjugated", [False, True])
def test_phase_carrier_and_conjugation_are_found(is_conjugated):
    made = simulate("16qam", 4000, taps=[1j], carrier=-0.021, delay=50)
    capture = aligned(made, "16qam", 2, made.samples.conj() if is_conjugated else made.samples)
    found, sign = capture.alignment, -1 if is_conjugated else 1
    assert found.is_conjugated == is_conjugated
    assert found.carrier == pytest.approx(-0.021 * sign, abs=1e-6)
    assert found.phase == pytest.approx(90 * sign, abs=3)
    assert explained_db(capture) > 23.7


def test_a_wandering_phase_is_followed():
    made = simulate("qpsk", 12_000, phase_noise=0.005, esn0_db=18, per_symbol=2.5, ppm=-70)
    assert explained_db(aligned(made, "qpsk", 2.5)) > 17.4


@pytest.mark.parametrize(("degree", "tap"), [(7, 6), (11, 9)])
def test_one_period_of_a_pattern_serves_the_whole_capture(degree, tap):
    labels = shift_register(degree, tap)
    made = simulate(labels=labels, repeats=7000 / len(labels), delay=101, ppm=40)
    for sent in (made.symbols, np.tile(made.symbols, 3)[:-20]):
        capture = aligned(made, sent=sent)
        assert capture.alignment.period == len(labels)
        assert len(capture) > 6990
        assert explained_db(capture) > 23.7


def test_a_burst_amid_silence_and_hum_is_taken_whole():
    made = simulate(count=2100, delay=30_001, after=9000)
    hum = 3 * np.sin(0.9 * np.arange(len(made.samples)))
    assert np.array_equal(aligned(made, samples=made.samples + hum).labels, made.labels)


def test_another_signal_ends_the_capture_with_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdfe"), "propagate", True)
    made = simulate(count=9000)
    capture = aligned(made, samples=np.r_[made.samples[:12_000], made.samples[:6000][::-1]])
    assert 5400 < len(capture) <= 6000
    assert "the others are left out" in caplog.text


@pytest.mark.parametrize("modulation", ["4pam", "qpsk"])
def test_files_that_do_not_belong_together_are_refused(modulation):
    made, other = (simulate(modulation, 1500, seed=seed) for seed in (0, 1))
    for changes in [{"sent": other.symbols}, {"per_symbol": 2.1}]:
        with pytest.raises(td.InputError, match="do not belong together"):
            aligned(made, modulation, **changes)


def test_another_pattern_of_the_same_period_is_refused():
    made = simulate(labels=shift_register(7, 6), repeats=30)
    with pytest.raises(td.InputError, match="do not belong together"):
        aligned(made, sent=points_of("4pam")[shift_register(7, 4)])


def test_every_usual_way_to_list_levels_gives_the_same_labels():
    made = simulate(count=1500)
    levels = points_of("4pam").argsort().argsort()[made.labels]
    bits = np.c_[made.labels >> 1, made.labels & 1].ravel()
    padded = np.pad(made.symbols, 7)
    for sent in (levels, levels + 1, 2 * levels - 3, levels**0.5, made.labels, bits, padded):
        labels = aligned(made, sent=sent).labels
        assert np.array_equal(labels, made.labels[: len(labels)])


def test_matlab_indices_and_turned_points_of_qam_are_understood():
    made = simulate("16qam", 1500)
    axis = {-3: 0, -1: 1, 1: 3, 3: 2}  # qammod: Gray, left to right and then top to bottom
    grid = made.symbols * 10**0.5
    matlab = [4 * axis[round(x.real)] + axis[round(-x.imag)] for x in grid]
    for sent, modulation in [(matlab, "16qam"), (7 * np.exp(0.3j) * made.symbols, None)]:
        labels = aligned(made, modulation, sent=sent).labels
        assert np.array_equal(labels, made.labels[: len(labels)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modulation": "16qam"}, "neither the 16 points"),
        ({"sent": np.linspace(0, 1, 20_000)}, "it is a waveform"),
        ({"sent": [-3, -1, 1, 3] * 500}, "a pattern of only 4"),
        ({"samples": np.ones(4000)}, "no signal"),
        ({"samples": np.full(4000, np.nan)}, "no signal"),
        ({"sent": np.r_[np.arange(4000) % 4, np.nan]}, "sample 4,000 is NaN"),
        ({"sent": simulate(count=1500).symbols.repeat(4)}, "oversampled: .* 4 times"),
        ({"sent": "prbs8"}, "unknown pattern"),
        ({"samples": np.arange(100)}, "holds 50 symbols"),
        ({"samples": {"a": 1}}, "a file or a vector"),
        ({"per_symbol": 0.5}, "from 1 to"),
        ({"per_symbol": None}, "either the samples a symbol or"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(td.InputError, match=message):
        aligned(simulate(count=1500), **changes)
