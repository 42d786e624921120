import math

import numpy as np
import pytest
import torch

import torchdfe as td
from tests.helpers import complex_normal, normal, seeded
from torchdfe.prediction import prediction_table


def statistics(prior_var, llr=None):
    return td.BlockStatistics(prior_var, llr, prior_var, prior_var, 0, 0)


@pytest.mark.parametrize("llr_mean", [0.0, 1.5, 6.0])
@pytest.mark.parametrize("variance", [0.08, 0.5, 20.0])
@pytest.mark.parametrize("name", ["8psk", "16qam", [1, 0.2j, -0.7 - 0.5j, 0.4 - 1j]], ids=str)
def test_tables_match_plain_monte_carlo(name, variance, llr_mean):
    constellation, g, count = td.Constellation(name).double(), seeded(), 60_000
    size, points = constellation.bits_per_symbol, constellation.points
    bits = torch.randint(2, (count, size), generator=g)
    llr = llr_mean * (1 - 2 * bits) + math.sqrt(2 * llr_mean) * normal(g, count, size)
    seen = constellation(bits) + variance**0.5 * complex_normal(g, count, 1)
    labels = torch.tensor([[int(b) for b in f"{m:0{size}b}"] for m in range(2**size)]).double()

    def spread(metrics):
        p = metrics.softmax(1)
        return p @ points.abs().square() - (p.cdouble() @ points).abs().square()

    posterior = spread(-llr @ labels.T - (seen - points).abs().square() / variance)
    known = statistics(spread(-llr @ labels.T).mean()[None], llr[None])
    slack = 4 * posterior.std().item() / count**0.5 + 0.03 * posterior.mean().item() + 1e-5
    for table in (td.SymbolPredictor, td.BitPredictor):
        predicted = table(constellation)(torch.tensor([variance]).double(), known)
        assert predicted.item() == pytest.approx(posterior.mean().item(), abs=slack)


def test_bpsk_prediction_is_the_density_evolution_of_lopes():
    """With BPSK, the posterior LLR is N(μ, 2μ) for μ = μ_p + 4/ve, and γ = 1 - E tanh²(L/2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    equalizer = td.IVDFE(
        bpsk := td.Constellation("bpsk"), feedback="app", predictor=td.BitPredictor(bpsk)
    )
    for llr_mean, noise_var in [(0.0, 1.0), (2.0, 0.8), (5.0, 3.0)]:
        mean = llr_mean + 4 / noise_var
        expected = (
            1 - np.tanh((mean + math.sqrt(2 * mean) * nodes) / 2) ** 2 @ weights / weights.sum()
        )
        # These priors have the mean square of N(μ_p, 2μ_p). With one tap, ve is σ².
        prior = torch.full((8,), math.sqrt(llr_mean**2 + 2 * llr_mean))
        detection = equalizer(torch.ones(8), [1.0], noise_var, prior)
        expected = max(expected, 0.2 * detection.prior_var.item())
        assert detection.feedback_var.item() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["bpsk", "256qam"])
def test_predictions_are_valid_far_beyond_the_table(name):
    ve, va = torch.cartesian_prod(torch.logspace(-10, 6, 70), torch.linspace(0, 1.5, 30)).T
    wild = td.NeuralPredictor()
    for parameter in wild.parameters():
        parameter.data = normal(seeded(), *parameter.shape).float()
    for predictor in (td.SymbolPredictor(td.Constellation(name)), wild):
        gamma = predictor(ve, statistics(va))
        assert ((gamma >= 0) & (gamma < ve)).all()


def test_the_neural_predictor_starts_as_the_table():
    constellation = td.Constellation("16qam")
    ve, va = torch.cartesian_prod(torch.logspace(-1.4, 1.5, 23), torch.linspace(0.02, 1, 17)).T
    fitted, table = (
        kind(constellation)(ve, statistics(va)) for kind in (td.NeuralPredictor, td.SymbolPredictor)
    )
    assert ((fitted - table).abs() <= 0.03 * table + 0.002 * torch.minimum(va, ve)).all()


def test_the_table_is_deterministic_cached_and_rebuilt_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDFE_CACHE", str(tmp_path))
    key = np.array([1, -1], complex).tobytes()
    build = prediction_table._table.__wrapped__
    first = build(key)
    (path,) = (tmp_path / "tables").iterdir()
    path.write_bytes(path.read_bytes()[:500])
    torch.testing.assert_close(build(key), first, rtol=0, atol=0)
    monkeypatch.setattr(prediction_table, "_build", None)
    torch.testing.assert_close(build(key), first, rtol=0, atol=0)
