import logging
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.captures.simulated import simulate
from tests.helpers import read_rows, seeded
from tests.simulated_gpu import simulated_gpu
from torchdfe.captures.fresh_noise import Renoised

COMMAND = "capture a.npz:rx --sent a.npz:tx --samples-per-symbol 2 --train-symbols 6000"


def squared_link(count=9000, seed=0):
    """A photodiode behind the channel."""
    made = simulate(count=count, esn0_db=100, taps=(0.25, 0.9, 0.35), seed=seed)
    noise = np.random.default_rng(seed).standard_normal(len(made.samples))
    return {"rx": (made.samples + 2.2) ** 2 + 0.4 * noise, "tx": made.symbols}


def rates(folder):
    return {row["receiver"]: float(row["ber"]) for row in read_rows(f"{folder}/results.csv")}


@pytest.mark.thorough
def test_learning_undoes_a_photodiode_and_the_stored_fit_does_so_on_another_capture(cli):
    np.savez("a.npz", **squared_link())
    assert "Learning helps" in cli(f"{COMMAND} --learn --learn-steps 60 --out a").out
    np.savez("a.npz", **squared_link(seed=1))
    cli(f"{COMMAND} --fitted a --out b")
    for found in map(rates, "ab"):
        assert found["list-dfe"] < found["list-dfe linear"] / 3


@pytest.mark.parametrize(
    ("train", "reason"), [(2000, "distinct symbols"), (6000, "after 20 steps")]
)
def test_where_learning_does_not_help_the_linear_fit_stays(train, reason, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdfe"), "propagate", True)
    caplog.set_level(logging.INFO, "torchdfe")
    made = simulate(count=8000, esn0_db=13)
    training, test = td.Capture(made.samples, made.symbols, samples_per_symbol=2).split(train)
    fit = td.CaptureFit(training)
    assert torch.equal(fit.learn(training, steps=20).score(test).llr, fit.score(test).llr)
    assert "Kept the linear receiver" in caplog.text
    assert reason in caplog.text


def test_the_noise_that_training_exchanges_is_the_link_s_own():
    made = simulate("16qam", 6000, esn0_db=100)
    clean = made.samples * (1 - 0.1 * np.abs(made.samples) ** 2)
    noise = 0.05 * np.random.default_rng(1).standard_normal(2 * len(clean)).view(complex)
    capture = td.Capture(clean + noise, made.symbols, samples_per_symbol=2)
    part, start = Renoised(capture, 150, seeded()), torch.tensor([100])
    variance = noise.var() / capture.alignment.scale**2
    assert part.noise.samples.var() == pytest.approx(variance, rel=0.25)
    assert not torch.equal(part.windows(start, 50), part.windows(start, 50))


def test_a_learned_fit_of_version_1_still_works():
    fit, link = td.CaptureFit.load(Path(__file__).parent / "v1"), squared_link(5000, seed=2)
    capture = td.Capture(link["rx"], link["tx"], samples_per_symbol=2)
    assert fit.score(capture).ber < fit.linear.score(capture).ber / 3 < 0.015


@pytest.mark.thorough
def test_a_stored_learned_fit_and_a_code_run_on_a_second_device(cli):
    np.savez("a.npz", **squared_link(6600))
    flags = "--code 7,5 --block-size 64 --iterations 1 --receiver iv-le"
    cli(f"{COMMAND} --learn --learn-steps 20 {flags} --out here")
    with simulated_gpu():
        cli(f"{COMMAND} --fitted here {flags} --device cuda --out there")
    assert rates("there") == pytest.approx(rates("here"), abs=2e-3)


def test_a_fit_of_version_1_says_that_it_was_trained_on_what_it_scores(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdfe"), "propagate", True)
    fit = td.CaptureFit.load(Path(__file__).parent / "v1").linear
    labels = np.r_[fit.fitted.validation.labels, np.random.default_rng(0).integers(4, size=1500)]
    fit.score(td.Capture(*simulate(labels=labels)[:2], samples_per_symbol=2))
    assert "trained on symbols that are scored here" in caplog.text
